"""The default strategy, which has no split to choose."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.scorers.base import Gain, Model, Scorer, pseudo_outcomes
from chisel_torch.statistics.outcomes import ipw, offset
from chisel_torch.strategies.base import State, Strategy
from chisel_torch.strategies.moves import Probe, adjust, batches, spare_rows, spend_up_to

import os, json

T = dict(
    pilot=0.05,
    growth=0.35,
    first=0.45,
    opt=2.0,
    floor=0.15,
    free=0.5,
    slack=1.0,
    whole0=0.45,
    whole1=0.25,
    least=0.15,
    keep=0.8,
    tests=8,
    prior=2.0,
)
T.update(json.loads(os.environ.get("TS", "{}")))
_FEWEST_PILOT_ROWS = 20


@dataclass(frozen=True)
class Adaptive(Strategy):
    """Reveal a small pilot; cut only rows that are surely below the cutoff; reveal more at random while
    that is predicted to pay; then test along further cuts.

    Args:
        whole: give the whole population a share of alpha, if the pilot makes its success plausible.
    """

    whole: bool = True

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        if not state:
            return self._pilot(chiseler, state)
        if "tests" in state:
            return self._test(chiseler, scorer, state)
        model, probe = scorer.fit(chiseler), Probe(chiseler, state)
        revealed = chiseler.n - chiseler.n_masked
        quota = max(min(round(T["growth"] * revealed), chiseler.n_masked // 3), 1)
        quota = min(quota, spare_rows(chiseler))
        random = chiseler.agree(_worth_revealing(chiseler, model, probe))
        # Cuts cannot be undone, so bolder ones wait until nothing more is to be learned at random.
        for optimism in [T["opt"]] if random else [1.0, 0.4, 0.0]:
            cut = probe.shrink(model.score(chiseler, optimism), quota, cap=0.0) if quota else 0
            quota = max(min(quota - cut, spare_rows(chiseler)), 0)
            if chiseler.n - chiseler.n_masked - revealed > quota:
                break
        stuck = quota > 0 and probe.tied_top is not None and probe.tied_top <= 0
        if chiseler.agree(random or stuck) and chiseler.n - chiseler.n_masked - revealed < quota:
            chiseler.reveal_random(min(quota, max(random, quota // 2)))
        elif chiseler.n - chiseler.n_masked - revealed <= (0 if random else 0.02 * revealed):
            adjust(chiseler, model)
            state.update(tests=0, model=model, fitted=revealed, spent=chiseler.alpha_spent)
        return True

    def _pilot(self, chiseler: Chiseler, state: State) -> bool:
        state["started"] = True
        rows = min(max(round(T["pilot"] * chiseler.n), _FEWEST_PILOT_ROWS), spare_rows(chiseler) // 2)
        if rows < 2:
            spend_up_to(chiseler, chiseler.alpha)
            return False
        chiseler.reveal_random(rows)
        revealed = chiseler.revealed()
        gain = chiseler.sign * (pseudo_outcomes(revealed) - (0.0 if chiseler.ratio else chiseler.cutoff))
        z = gain.mean() * math.sqrt(rows) / gain.std() if gain.std() > 0 else 0.0
        share = min(T["whole0"] + T["whole1"] * z, 0.75)
        if self.whole and share >= 0.1 and chiseler.n_masked >= chiseler.min_rows:
            chiseler.nominate(share * chiseler.alpha)
        return True

    def _test(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        """Test, then cut the worst of what is left."""
        last = state["tests"] >= T["tests"] or not spare_rows(chiseler)
        used = 1.0 if last else T["first"] + (1 - T["first"]) * state["tests"] / T["tests"]
        spend_up_to(chiseler, state["spent"] + used * (chiseler.alpha - state["spent"]))
        if last or chiseler.done:
            return False
        revealed = chiseler.n - chiseler.n_masked
        if revealed > 1.15 * state["fitted"]:
            state.update(model=scorer.fit(chiseler), fitted=revealed)
        rows = min(math.ceil((1 - T["keep"]) * chiseler.n_masked), spare_rows(chiseler))
        cut = Probe(chiseler, state).shrink(state["model"].score(chiseler), rows)
        state["tests"] = state["tests"] + 1 if cut else T["tests"]
        return True


def _worth_revealing(chiseler: Chiseler, model: Model, probe: Probe) -> int:
    """The number of further random rows that is predicted to give the most utility.

    More rows resolve part of each row's uncertainty, which moves the boundary to a better place, and they
    are lost to the test. The probe stands in for the masked rows.
    """
    masked, revealed = chiseler.n_masked, chiseler.n - chiseler.n_masked
    rows, spare = probe.rows[-4000:], spare_rows(chiseler)
    if len(rows) < 10:
        return spare // 10
    predictions = [model.predict(x) for x in batches(rows)]
    as_gain = Gain(model, chiseler.cutoff, chiseler.sign, chiseler.ratio)
    gain = np.concatenate([as_gain.of(each) for each in predictions]).astype(float)
    effect = np.concatenate([each.effect for each in predictions])
    residual = pseudo_outcomes(rows) - effect
    if rows.propensity is not None and predictions[0].outcomes is not None:
        control, treated = np.concatenate([each.outcomes for each in predictions]).T
        residual = (
            ipw(rows.y - offset(control, treated, rows.propensity), rows.treatment, rows.propensity) - effect
        )
    noise = max(float(residual.std()), 1e-12)
    if chiseler.binary and not chiseler.trial and 0 < chiseler.cutoff < 1:
        noise = math.sqrt(chiseler.cutoff * (1 - chiseler.cutoff))
    # A model cannot know what it has not yet found, so some doubt is added to its own.
    doubt = noise**2 * (T["prior"] if predictions[0].spread is not None else 20.0) / revealed
    spreads = [np.zeros(len(each.effect)) if each.spread is None else each.spread for each in predictions]
    variance = np.concatenate(spreads).astype(float) ** 2 * T["slack"] + doubt

    shares = np.array([0.0, 0.05, 0.1, 0.2, 0.35, 0.5])[:, None]
    free = T["free"] * masked * (1 - shares) * np.mean(gain < 0)
    resolved = np.sqrt(variance * (shares * spare + free + 1) / (shares * spare + free + 1 + revealed))
    z = gain / resolved
    kept = ndtr(z)
    utility = (gain * kept + resolved * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)).mean(axis=1)
    statistic = utility * np.sqrt((masked - shares[:, 0] * spare) / (kept.mean(axis=1) + 1e-9)) / noise
    power = ndtr((statistic + ndtri(max(chiseler.alpha_left * 0.7, 1e-12))) / 1.2)
    best = float(shares[np.argmax(utility * power), 0])
    if revealed < T["least"] * chiseler.n:
        best = max(best, 0.05)
    return round(best * spare)
