"""The models of observational data: the examiner's, of all rows, and the scorers', of revealed ones."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from chisel_torch.core.mask import Mask
from chisel_torch.core.outcome import folds_of
from chisel_torch.core.randomness import stream
from chisel_torch.data.batches import take
from chisel_torch.data.digest import digest
from chisel_torch.data.study import Study
from chisel_torch.data.suspects import MOST_CATEGORIES
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.data.view import CovariateView
from chisel_torch.errors import InputError
from chisel_torch.statistics.doubly_robust import Confounding, cross_fit, follows, partial_shares, robustness
from chisel_torch.statistics.estimators import Estimator
from chisel_torch.statistics.outcomes import FOLDS
from chisel_torch.statistics.propensity import best_penalty, least_chance, log_odds

#: A study needs so many rows of each arm that could have been in the other.
_FEWEST_THAT_OVERLAP = 10
#: A region is certified only if no more than this share of its rows lack a real chance of one arm.
_MOST_EXTREME = 0.03
#: Scorers' propensities are cross-fitted in so many folds. They are fitted often, and only steer the search.
_SCORERS_FOLDS = 3
#: The columns whose balance is reported, and the bins of the propensity.
_BALANCED_COLUMNS = 12
_BINS = 10
#: A group of one arm is taken to have this share of the other, which is under any chance that overlaps.
_LEAST_SHARE = 0.005
#: A group's log odds are multiplied by this, so that a penalty on slopes hardly shrinks theirs.
_OF_A_GROUP = 5.0


def _confounders(study: Study) -> CovariateView:
    """Every covariate, with those that only adjust, as a table."""
    table = study.confounders or study
    if not table.schema.is_table:
        raise InputError(
            "An estimated propensity needs a dense table, texts or images. In a run by hand, pass "
            "Chiseler(scorers.encode(study)) for the last two. Reduce any other covariates to a table first."
        )
    return CovariateView.of(table.x, table.schema, study.design.adjustment.columns, pd.DataFrame())


def _standardized(view: CovariateView, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    x = take(view.x, rows)
    tabulator = Tabulator.fit(x, view.schema)
    return tabulator(x), tabulator.names


def examiners_models(study: Study, of_outcome: Any) -> Confounding:
    """Cross-fitted on all rows. No scorer or strategy sees them."""
    assignment: Any = study.design.assignment
    view = _confounders(study)
    own = of_outcome if isinstance(of_outcome, Estimator) else None
    if own is None and of_outcome != "model":
        raise InputError(
            "Observational data need a model of the outcome. Leave outcome= out, or pass an estimator."
        )
    rows = study.order
    cluster = study.ranked_cluster[rows]
    treatment = assignment.treatment[rows]
    models = repr((own, assignment.estimator, (study.confounders or study).encoder))
    key = digest([study.y, treatment, rows, cluster, list(view.kinds), models])
    if key not in assignment.fits:
        fold = stream(0, "confounding").permutation(cluster.max() + 1)[cluster] % FOLDS
        z, names = _standardized(view, rows)
        for name, codes in assignment.groups.items():
            z = np.c_[z, _log_odds_of_group(codes[rows], treatment)]
            names.append(f"the treated share of {name}")
        fitted = cross_fit(z, study.y[rows], treatment, fold, assignment.estimator, own)
        prefixes = tuple(f"{name}::" for name in study.source.schema.media)
        embedded = np.array([name.startswith(prefixes) for name in names])
        # An embedding tells a few distinct texts apart, and so shows all that they hold.
        are_many = len(np.unique(z[:, embedded].sum(axis=1).round(2))) > MOST_CATEGORIES
        by_proxy = are_many and follows(treatment, z[:, embedded], z[:, ~embedded], fold)
        assignment.fits[key] = replace(fitted.of_rows(study.rank), by_proxy=by_proxy)
    fitted = assignment.fits[key]
    if (
        min(np.bincount(assignment.treatment[~fitted.extreme].astype(int), minlength=2))
        < _FEWEST_THAT_OVERLAP
    ):
        raise InputError(
            "The arms have no overlap: the covariates tell nearly every row's arm, so no row has a like one "
            "in the other arm. Leave out any covariate that was measured after treatment (--exclude). If "
            "there is none, these data cannot show the effect."
        )
    return fitted


def _log_odds_of_group(codes: np.ndarray, treatment: np.ndarray) -> np.ndarray:
    """The log odds of the treated share in each row's group (Mundlak 1978).

    Given that share, a row's arm owes nothing more to its group, however many groups there are.
    """
    share = (np.bincount(codes, treatment) / np.bincount(codes))[codes]
    return logit(share.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)) * _OF_A_GROUP


class RevealedPropensity:
    """The propensity that scorers get. It owes nothing to masked rows, and has no value for them."""

    def __init__(self, study: Study, mask: Mask) -> None:
        self._study = study
        self._mask = mask
        self._view = _confounders(study)
        self._count = 0
        self._values = np.full(len(study), 0.5)

    def __call__(self) -> np.ndarray:
        rows = self._mask.revealed_rows()
        if len(rows) != self._count:
            self._values = np.full(len(self._study), 0.5)
            self._values[rows] = self._cross_fitted(rows)
            self._count = len(rows)
        return self._values

    def _cross_fitted(self, rows: np.ndarray) -> np.ndarray:
        assert self._study.treatment is not None
        treatment = self._study.treatment[rows]
        z, _ = _standardized(self._view, rows)
        penalty = best_penalty(z, treatment)
        fold = folds_of(self._study, rows, _SCORERS_FOLDS)
        propensity = np.zeros(len(rows))
        for held in (fold == k for k in np.unique(fold)):
            propensity[held] = expit(log_odds(z[~held], treatment[~held], penalty)(z[held]))
        least = least_chance(propensity, treatment)
        return propensity.clip(least, 1 - least)


def for_scorers(study: Study, mask: Mask) -> Study:
    """The study as scorers see its revealed rows."""
    assignment = study.design.assignment
    if not assignment.is_observational:
        return study
    estimated = assignment.with_propensity(RevealedPropensity(study, mask))
    return study.with_design(replace(study.design, assignment=estimated))


def confounding_doubts(fitted: Confounding, rows: np.ndarray) -> Iterator[str]:
    """Why a claim that these rows tested cannot be certified."""
    if (share := fitted.extreme[rows].mean()) > _MOST_EXTREME:
        yield (
            f"About {share:.0%} of the best region seem to have had no real chance of one arm, so its effect "
            "rests on a model's guess. Leave such people out with where= (--where)."
        )
    if fitted.by_proxy:
        yield (
            "The treatment follows what is in the texts or images. Their embedding shows that only in part, "
            "so some confounding is left. If you know what drove the treatment, give it as a column."
        )


def overlap_facts(study: Study, fitted: Confounding) -> dict[str, Any]:
    """The settings that say how many rows lack overlap. Where many do, all rows have no standard error."""
    share = float(np.average(fitted.extreme, weights=study.design.weights.per_row))
    return {"no_overlap": share} | ({"standard_error": None} if share > _MOST_EXTREME else {})


def diagnostics(
    study: Study, fitted: Confounding, rows: np.ndarray, distance: float, control_factor: float
) -> dict[str, Any]:
    """For a certified region that these ``rows`` tested: its robustness, its overlap and its balance.

    Args:
        distance: from the bound to the cutoff.
        control_factor: for a relative effect, 1 plus the cutoff.
    """
    assert study.treatment is not None
    treated = study.treatment[rows] == 1
    weight = study.design.weights.per_row[rows] / study.design.weights.per_row[rows].mean()
    chance = np.where(treated, fitted.propensity[rows], 1 - fitted.propensity[rows])
    if study.design.estimand.is_relative:
        distance *= float(np.average(fitted.arms[rows, 0], weights=weight))
    riesz_size = np.average(
        1 / fitted.propensity[rows] + control_factor**2 / (1 - fitted.propensity[rows]), weights=weight
    )
    residual = (study.y[rows] - fitted.arms[rows, treated.astype(int)]) * np.sqrt(weight)

    z, names = _standardized(_confounders(study), rows)
    named = [
        j for j, name in enumerate(names) if "::" not in name
    ]  # One entry of an embedding means nothing.
    before, after = (_differences(z, treated, each)[named] for each in (weight, weight / chance))
    leading = np.argsort(-np.abs(before), kind="stable")[:_BALANCED_COLUMNS]
    edges = np.linspace(0, 1, _BINS + 1)
    return {
        "robustness": robustness(distance, residual, float(riesz_size)),
        "strongest": _strongest(z, names, named, study.y[rows], treated),
        "allowance": fitted.allowance,
        "overlap": [
            np.histogram(fitted.propensity[rows][treated == arm], edges)[0].tolist() for arm in (0, 1)
        ],
        "balance": [[names[named[j]], float(before[j]), float(after[j])] for j in leading],
    }


def _differences(z: np.ndarray, treated: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each column's mean among the treated less that among controls, in its standard deviations."""
    means = [weight[arm] @ z[arm] / max(weight[arm].sum(), 1e-300) for arm in (treated, ~treated)]
    return (means[0] - means[1]) / z.std(axis=0).clip(1e-6)


def _strongest(
    z: np.ndarray, names: list[str], named: list[int], y: np.ndarray, treated: np.ndarray
) -> list[Any] | None:
    """The measured column that confounds most, and its shares of the outcome and of the arm."""
    if not named:
        return None
    of_outcome = partial_shares(np.c_[z, treated].astype(float), y)[named]
    of_arm = partial_shares(z.astype(float), 1.0 * treated)[named]
    best = int((of_outcome * of_arm).argmax())
    return [names[named[best]], float(of_outcome[best]), float(of_arm[best])]
