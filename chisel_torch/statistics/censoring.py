"""The augmented censoring transformation (Rubin and van der Laan 2007), for the rows of one arm.

It gives each row a number whose mean, given the covariates, is that of its outcome at the horizon. That holds
if either of two Cox models is right: that of censoring, or that of the event. So the error of fitting them
is of second order, and a test may ignore it. Plain censoring weights lack that.
"""

from typing import NamedTuple

import numpy as np

from chisel_torch.statistics.hazards import Timeline, risks
from chisel_torch.statistics.weighting import effective_rows

#: A row's chance of being followed is taken to be at least this, so that no row counts for over twenty.
LEAST_FOLLOWED = 0.05
#: What a row is expected to come to is held fixed over each of so many spans of censoring times.
_SPANS = 16
#: The most rows that hazard ratios are fitted on. More would add time, and little precision.
_MOST_ROWS = 20_000
#: With fewer events, a hazard ratio would be noise.
_FEWEST_EVENTS = 10
#: The most columns that each of two rounds adds, and the most that may bend. Cox models want few terms.
_NEW_COLUMNS = 6
_BENT_COLUMNS = 3
#: A column with this squared z-score is strong enough to show bends, and so also gets steps.
_CLEAR = 16.0
#: Steps lie at about its quartiles, and one more lies where censoring jumps.
_QUARTILES = np.array([-0.67, 0.0, 0.67])
#: The smaller a step's scale, the closer the prior holds it to zero.
_STEP_SCALES = np.array([0.5, 0.5, 0.5, 1.0])


class TransformedTimes(NamedTuple):
    """Per row: the transformed outcome, and the chance of being followed to the horizon."""

    outcome: np.ndarray
    followed: np.ndarray


def at_horizon(time: np.ndarray, event: np.ndarray, horizon: float, measure: str) -> np.ndarray:
    """The outcome of rows that were not censored before the horizon."""
    return np.minimum(time, horizon) if measure == "rmst" else 1.0 - (event & (time <= horizon))


def augmented_ipcw(
    time: np.ndarray, event: np.ndarray, weight: np.ndarray, z: np.ndarray, horizon: float, measure: str
) -> TransformedTimes:
    """Transform the outcomes of rows with the standardized covariates ``z``, which may have no columns."""
    line = Timeline(time, event, weight, horizon)
    outcome = at_horizon(time, event, horizon, measure)
    followed = np.ones(len(time))
    if line.lost.any():
        event_risk, loss_risk = (risk[line.order] for risk in _risks(time, event, weight, z, horizon))
        outcome[line.order], followed[line.order] = _augmented(
            line, outcome[line.order], event_risk, loss_risk, horizon, measure
        )
    return TransformedTimes(outcome, followed)


def _augmented(
    line: Timeline,
    outcome: np.ndarray,
    event_risk: np.ndarray,
    loss_risk: np.ndarray,
    horizon: float,
    measure: str,
) -> TransformedTimes:
    """The weighted outcome plus the censoring martingale's term, which sums in closed form over a span."""
    of_event = line.hazard(line.ended, event_risk)
    of_loss = line.hazard(line.lost, loss_risk)

    def inverse_chance(times: np.ndarray) -> np.ndarray:
        return 1 / np.maximum(np.exp(-loss_risk * line.before(of_loss, times)), LEAST_FOLLOWED)

    losses = line.time[line.lost]
    starts = np.unique(losses[np.arange(_SPANS) * len(losses) // _SPANS])
    first = losses.searchsorted(starts)
    marks = np.r_[losses[(first + np.r_[first[1:], len(losses)] - 1) // 2], horizon]
    hazards = line.through(of_event, marks)
    areas = _areas(line, of_event, marks)

    # Going back through the spans, `later` is a row's weight where it leaves the present one.
    later = ~line.lost * inverse_chance(line.time)
    total = later * outcome
    prospect = np.full(len(outcome), horizon if measure == "rmst" else 1.0)
    for j in reversed(range(len(starts))):
        rise = hazards[j + 1] - hazards[j]
        length = marks[j + 1] - marks[j]
        surviving = np.exp(-event_risk * rise)
        if_ended = 0.0
        if measure == "rmst" and rise > 0:  # The mean time of an event between the two marks.
            if_ended = marks[j + 1] - (length - areas[j]) / -np.expm1(-rise)
        prospect = surviving * prospect + (1 - surviving) * if_ended
        reached = (line.time > starts[j]) | ((line.time == starts[j]) & line.lost)
        now = np.where(reached, inverse_chance(starts[j : j + 1]), later)
        total += prospect * (now - later)
        later = now
    return TransformedTimes(total, np.exp(-loss_risk * of_loss[-1]))


def _areas(line: Timeline, hazard: np.ndarray, marks: np.ndarray) -> list[float]:
    """From each mark to the next, the mean time free of the event of those who are free at the first."""
    places = line.time.searchsorted(marks, side="right")
    areas = []
    for j in range(len(marks) - 1):
        low, high = places[j : j + 2]
        lengths = np.diff(np.r_[marks[j], line.time[low:high], marks[j + 1]])
        areas.append(float(lengths @ np.exp(hazard[low] - hazard[low : high + 1])))
    return areas


def _risks(
    time: np.ndarray, event: np.ndarray, weight: np.ndarray, z: np.ndarray, horizon: float
) -> list[np.ndarray]:
    """Each row's hazard ratio for the event, and for censoring. A column that bears on either enters both."""
    some = np.arange(0, len(time), -(-len(time) // _MOST_ROWS))
    scale = effective_rows(weight[some]) / max(weight[some].sum(), 1e-300)
    line = Timeline(time[some], event[some], weight[some] * scale, horizon)
    table = z[some[line.order]].astype(float)
    kinds = (line.ended, line.lost)
    fitted = [k for k, happened in enumerate(kinds) if line.weight @ happened >= _FEWEST_EVENTS]
    chosen = list[int]()
    bent = dict[int, np.ndarray]()
    x = table[:, :0]
    slopes = [np.zeros(0), np.zeros(0)]
    for _ in range(2 if fitted and z.shape[1] else 0):
        scores = np.max([_scores(line, kinds[k], risks(x, slopes[k]), table) for k in fitted], axis=0)
        scores[chosen] = 0
        ranked = np.argsort(-scores, kind="stable")[:_NEW_COLUMNS].tolist()
        # About what the best of so many columns of noise reaches. A needless column costs little.
        if not (new := [j for j in ranked if scores[j] > 3 + 2 * np.log(z.shape[1])]):
            break
        chosen += new
        for j in [j for j in new if scores[j] > _CLEAR][: _BENT_COLUMNS - len(bent)]:
            bent[j] = np.r_[_QUARTILES, _sharpest_step(line, table[:, j])]
        x = _features(table, chosen, bent)
        slopes = [line.cox(kinds[k], x) if k in fitted else np.zeros(x.shape[1]) for k in range(2)]
    x = _features(z, chosen, bent)
    return [risks(x, each) for each in slopes]


def _scores(line: Timeline, happened: np.ndarray, risk: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each column, the squared z-score of its line, or of its distance from the centre if more."""
    expected = line.expected(happened, risk)
    scores = []
    for values in (table, np.abs(table)):
        values = values - expected @ values / expected.sum()
        residual = line.weight * happened - expected
        scores.append((residual @ values) ** 2 / ((line.weight * expected) @ values**2 + 1e-6))
    return np.maximum(*scores)


def _sharpest_step(line: Timeline, values: np.ndarray) -> float:
    """The threshold across which censoring differs most, as where follow-up ends at some age or date."""
    order = np.argsort(values, kind="stable")
    expected = line.expected(line.lost, np.ones(len(values)))
    excess = (line.weight * line.lost - expected)[order].cumsum()
    share = expected[order].cumsum() / expected.sum().clip(1e-300)
    return float(values[order[np.argmax(excess**2 / (share * (1 - share) + 0.02))]])


def _features(z: np.ndarray, chosen: list[int], bent: dict[int, np.ndarray]) -> np.ndarray:
    """Lines, and bends that are scaled down so that the prior holds them closer to zero."""
    steps = [((z[:, [j]] > edges) - 0.5) * _STEP_SCALES for j, edges in bent.items()]
    return np.column_stack([z[:, chosen], np.abs(z[:, list(bent)]) / 2, *steps]).astype(float)
