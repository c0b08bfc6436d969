"""A study's design as expressions over its table, with what the revealed rows have settled."""

import math
from dataclasses import dataclass
from typing import Any

import ibis
import numpy as np
import pandas as pd

from chisel_torch.data.covariates import Schema
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import CLIP, Tabulator
from chisel_torch.engines import expressions
from chisel_torch.engines.expressions import all_of, number
from chisel_torch.engines.splitting import Split, names_in
from chisel_torch.errors import InputError

#: Enough revealed rows for a regression of the outcome.
_ROWS_FOR_A_BASELINE = 100_000
#: A column enters it with this z-score, and only if it explains this share. Each is read in every row.
_SURE_SLOPE = 4.0
_WORTH_READING = 0.002
_TREATED_SHARE = "chisel treated share"


@dataclass(frozen=True)
class Roles:
    """Each expression has a value for every row of the ``table``.

    Attributes:
        is_eligible: whether the row meets ``where=`` and is of an arm that is compared.
        faults: by what is wrong with it, whether an eligible row has that fault.
        arm: 1 if it is treated, and else 0.
        chance: that of treatment, or None with one arm.
        outcome: less what a regression on the revealed rows predicts, in a trial.
        explained: the share of the outcome's variance that this takes out.
    """

    table: Any
    is_eligible: Any
    faults: dict[str, Any]
    arm: Any
    chance: Any
    weight: Any
    outcome: Any
    denominator: Any
    explained: float

    @classmethod
    def of(cls, split: Split, sample: Study, frame: pd.DataFrame) -> "Roles":
        """Given the ``sample`` that was made of the ``frame`` of revealed rows."""
        options = split.study.options
        table = split.table
        is_by_stratum = options["propensity"] == "constant" and options["strata"] is not None
        if is_by_stratum:
            table = _with_treated_shares(table, options, sample, frame)
        arm, is_compared, faults = _arms(table, options, sample, frame)
        numbers = {role: _column(table, options, role) for role in ("outcome", "weights", "denominator")}
        for role, values in numbers.items():
            is_sound = values.abs() < math.inf if role == "outcome" else (values >= 0) & (values < math.inf)
            faults[f"{role} is missing, infinite or out of range"] = ~is_sound.fill_null(False)

        chance = None
        if sample.propensity is not None:
            chance = ibis.literal(float(sample.propensity.mean()))
            if is_by_stratum or options["propensity"] in frame.keys().tolist():
                chance = number(table[_TREATED_SHARE if is_by_stratum else options["propensity"]])
                faults["chance of treatment is missing, 0 or 1"] = ~((chance > 0) & (chance < 1)).fill_null(
                    False
                )
        for name in names_in(table, options["cluster"], "cluster") + names_in(
            table, options["strata"], "strata"
        ):
            faults[f"{name!r} is missing"] = table[name].isnull()
        is_a_mean = chance is not None and options["denominator"] is None
        baseline, explained = _baseline(table, sample) if is_a_mean else (0.0, 0.0)
        return cls(
            table=table,
            is_eligible=is_compared & _meets_where(table, sample),
            faults=faults,
            arm=arm,
            chance=chance,
            weight=numbers["weights"],
            outcome=numbers["outcome"] - baseline,
            denominator=numbers["denominator"],
            explained=explained,
        )

    @property
    def stands_for(self) -> Any:
        """Each row's weight over its chance of its own arm."""
        if self.chance is None:
            return self.weight
        return self.weight / (self.arm == 1).ifelse(self.chance, 1 - self.chance)


def _meets_where(table: Any, sample: Study) -> Any:
    return all_of(expressions.passes(table, each) for each in sample.design.population.filters)


def _column(table: Any, options: Any, role: str) -> Any:
    """The numbers of a role. A denominator may be one number, and a weight is 1 if none is given."""
    given = options[role]
    if given is None or (
        role == "denominator" and str(given).replace(".", "").isdecimal() and given not in table.columns
    ):
        return ibis.literal(float(given or 1))
    column = table[names_in(table, given, role)[0]]
    if not (column.type().is_numeric() or column.type().is_boolean()):
        raise InputError(f"In an engine, the {role} {given!r} must hold numbers. Convert that column there.")
    return number(column)


def _arms(table: Any, options: Any, sample: Study, frame: pd.DataFrame) -> tuple[Any, Any, dict[str, Any]]:
    """Each row's arm, whether it is one of those that are compared, and what may be wrong with it."""
    if sample.treatment is None:
        return ibis.literal(0), ibis.literal(True), {}
    (name,) = names_in(table, options["treatment"], "treatment")
    seen = frame.loc[sample.x.index, name]
    control, treated = (table[name].isin(seen[sample.treatment == k].unique().tolist()) for k in (0, 1))
    is_known = (control | treated).fill_null(False)
    arm = treated.fill_null(False).ifelse(1, 0)
    if options["control"] is not None and options["treated"] is not None:
        return arm, is_known | table[name].isnull(), {"treatment is missing": table[name].isnull()}
    return arm, ibis.literal(True), {"treatment is missing, or is a further arm": ~is_known}


def _with_treated_shares(table: Any, options: Any, sample: Study, frame: pd.DataFrame) -> Any:
    (name,) = names_in(table, options["strata"], "strata")
    arm, is_compared, _ = _arms(table, options, sample, frame)
    counted = table.mutate(**{_TREATED_SHARE: arm}).filter(is_compared & _meets_where(table, sample))
    shares = counted.group_by(name).aggregate(**{_TREATED_SHARE: counted[_TREATED_SHARE].mean()})
    return table.left_join(shares, name).select(*table.columns, _TREATED_SHARE)


def _baseline(table: Any, sample: Study) -> tuple[Any, float]:
    """A linear prediction of the outcome, and the share of its variance that this explains."""
    rows = sample.order[:_ROWS_FOR_A_BASELINE]
    x = sample.x.take(rows)
    if sample.design.adjustment.adjusts:
        x = pd.concat([x, sample.design.adjustment.columns.take(rows).set_axis(x.index)], axis=1)
    x = x[[name for name in x if name in table.columns and expressions.is_plain(table[name])]]
    y = sample.y[rows] - sample.y[rows].mean()
    if not (x.shape[1] and y.any()):
        return float(sample.y[rows].mean()), 0.0
    tabulator = Tabulator.fit(x, Schema.of(x, {}))
    z = tabulator(x).astype(float)
    explained = ((z - z.mean(axis=0)).T @ y) ** 2 / (len(y) * z.var(axis=0).clip(1e-12) * (y @ y))
    used = np.flatnonzero(explained > max(_SURE_SLOPE**2 / len(y), _WORTH_READING))
    design = np.c_[z[:, used], np.ones(len(y))]
    *slopes, level = np.linalg.lstsq(design, y)[0].tolist()
    inputs = expressions.standardized(table, tabulator)
    terms = (slope * inputs[j].clip(-CLIP, CLIP) for j, slope in zip(used, slopes, strict=True))
    left = y - design @ [*slopes, level]
    return sum(terms, float(sample.y[rows].mean()) + level), float(1 - left @ left / (y @ y))
