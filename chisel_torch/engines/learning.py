"""Where the rows that left the engine are too few for a faint effect, its sums by bin stand for more."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.engines import expressions
from chisel_torch.engines.queries import fetched
from chisel_torch.engines.roles import Roles
from chisel_torch.engines.splitting import MOST_LEARNED, Split
from chisel_torch.scorers.binned.model import BinnedModel
from chisel_torch.scorers.binned.refining import SAMPLE_ROWS, regret
from chisel_torch.scorers.binned.terms import BINS, REACH
from chisel_torch.scorers.models import Model
from chisel_torch.scorers.targets import pseudo_outcomes, row_weights
from chisel_torch.statistics.weighting import weighted_variance

#: The queries are worth their time from this regret, and if they read so many times the rows.
_MUCH_REGRET = 0.03
_MORE_ROWS = 1.5
#: One query groups by the bins of so many inputs, and so gives at most 262,144 rows.
_INPUTS_IN_A_QUERY = 3


def with_more_rows(
    model: Model, chiseler: Chiseler, split: Split, roles: Roles, progress: bool
) -> tuple[Model, float]:
    """The model, or one of more rows; and the share of all rows that it has learned from."""
    can_grow = isinstance(model, BinnedModel) and _MORE_ROWS * split.revealed_share < MOST_LEARNED
    if not (can_grow and regret(model, chiseler) > _MUCH_REGRET):
        return model, split.revealed_share
    assert isinstance(model, BinnedModel)
    tabulator = model.tabulator
    names = [*(tabulator.columns or ()), *tabulator.levels]
    if not all(name in roles.table.columns and expressions.is_plain(roles.table[name]) for name in names):
        return model, split.revealed_share
    rows = chiseler.revealed()
    weight = row_weights(rows)
    noise = math.sqrt(weighted_variance(pseudo_outcomes(rows), weight) * (1 - roles.explained))
    # A ratio has no baseline taken out, so its outcomes are centred here.
    centre = (
        np.average(rows.outcome, weights=weight) if chiseler.trial and "denominator" in rows.extras else 0.0
    )
    sums = _SumsInEngine(split, roles, model, float(centre), weight.sum() / split.revealed_share, progress)
    sample = tabulator(rows[:: math.ceil(len(rows) / SAMPLE_ROWS)].x)
    return BinnedModel.fit(
        tabulator, sample, sums, noise, model.of_outcomes, chiseler.rng("bins")
    ), MOST_LEARNED


@dataclass(frozen=True)
class _SumsInEngine:
    """Sums by bin over all rows that may be learned from.

    Attributes:
        effective_rows: what the whole table is worth in rows of equal weight.
    """

    split: Split
    roles: Roles
    model: BinnedModel
    centre: float
    effective_rows: float
    progress: bool

    def __call__(self, sets: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
        found: dict[tuple[int, ...], np.ndarray] = {}
        while waiting := [each for each in sets if each not in found]:
            inputs: list[int] = []
            for each in waiting:
                inputs += [j for j in each if j not in inputs] * (len({*inputs, *each}) <= _INPUTS_IN_A_QUERY)
            joint = self._joint(inputs)
            for each in (each for each in waiting if set(each) <= set(inputs)):
                axes = [1 + inputs.index(j) for j in each]
                found[each] = np.einsum(joint, range(joint.ndim), [0, *axes])
        return [found[each] for each in sets]

    def _joint(self, inputs: list[int]) -> np.ndarray:
        roles = self.roles
        table = roles.table
        z = expressions.standardized(table, self.model.tabulator)
        bins = {f"bin {j}": ((z[j] + REACH) * (BINS / 2 / REACH)).clip(0, BINS - 1).floor() for j in inputs}
        sign = 1 if roles.chance is None else 2 * roles.arm - 1
        signal = sign * roles.stands_for * (roles.outcome - self.centre * roles.denominator)
        is_learned = roles.is_eligible & self.split.is_within(table, MOST_LEARNED)
        rows = table.filter(is_learned).select(**bins, mass=roles.weight * roles.denominator, signal=signal)
        totals = rows.group_by(list(bins)).aggregate(mass=rows.mass.sum(), signal=rows.signal.sum())
        sums = fetched(totals, "Summing by bin", self.progress).fillna(0)
        joint = np.zeros((2, *[BINS] * len(inputs)))
        joint[:, *sums[list(bins)].to_numpy(int).T] = sums[["mass", "signal"]].to_numpy(float).T
        return joint * (MOST_LEARNED * self.effective_rows / joint[0].sum())
