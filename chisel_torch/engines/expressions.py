"""Rules, filters and standardized inputs as expressions of Ibis, which quotes every name and label."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import ibis
import pandas as pd

from chisel_torch.columns.frames import moment_of
from chisel_torch.columns.values import CATEGORY, label
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.data.where import Filter
from chisel_torch.results.conditions import Condition
from chisel_torch.results.points import PointsRule
from chisel_torch.results.rule import Rule

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq}


def is_plain(column: Any) -> bool:
    """Whether its type is one that these expressions read as a frame's column is read."""
    kind = column.type()
    return bool(
        kind.is_numeric() or kind.is_boolean() or kind.is_string() or kind.is_date() or kind.is_timestamp()
    )


def all_of(tests: Iterable[Any]) -> Any:
    return reduce(operator.and_, tests, ibis.literal(True))


def is_missing(column: Any) -> Any:
    if column.type().is_floating():
        return column.isnull() | column.isnan()
    return column.isnull() | (column.strip() == "") if column.type().is_string() else column.isnull()


def number(column: Any) -> Any:
    """As float64, and null where it is missing. Dates count days from 1970."""
    if column.type().is_temporal():
        return column.cast("timestamp").epoch_seconds().cast("float64") / 86_400
    if column.type().is_boolean():
        return column.cast("int32").cast("float64")
    values = column.cast("float64")
    return values.isnan().ifelse(ibis.null("float64"), values) if column.type().is_floating() else values


def _compared(column: Any, sign: str, value: float) -> Any:
    """Where the column is missing, it may be anything."""
    if not column.type().is_temporal():
        return _COMPARISONS[sign](
            column.cast("float64") if column.type().is_numeric() else number(column), value
        )
    column = column if column.type().is_timestamp() else column.cast("timestamp")
    moment = moment_of(value, column.type().timezone).to_pydatetime()
    return _COMPARISONS[sign](column, ibis.literal(moment, column.type()))


def _among(column: Any, labels: Sequence[str]) -> Any:
    """False where the column is missing."""
    kind = column.type()
    values: list[Any] = list(labels)
    if kind.is_boolean():
        values = [each for each in (False, True) if label(each) in labels]
    elif kind.is_numeric():
        values = [int(each) if kind.is_integer() else float(each) for each in labels]
    elif kind.is_temporal():
        column, values = column.cast("timestamp"), [pd.Timestamp(each).to_pydatetime() for each in labels]
    return column.isin(values).fill_null(False) if values else ibis.literal(False)


def meets(table: Any, condition: Condition) -> Any:
    column = table[condition.column]
    if condition.kind == CATEGORY:
        passes = _among(column, condition.labels) != condition.negated
    elif condition.low >= condition.high:
        passes = ibis.literal(False)
    else:
        ends = ((">=", condition.low), ("<", condition.high))
        passes = all_of(_compared(column, sign, end) for sign, end in ends if math.isfinite(end))
    return is_missing(column) | passes if condition.missing else ~is_missing(column) & passes


def passes(table: Any, where: Filter) -> Any:
    column = table[where.column]
    sign = "==" if where.operator == "!=" else where.operator
    if where.labels is not None:
        holds = _among(column, where.labels)
    elif math.isnan(where.value):
        holds = is_missing(column)
    else:
        holds = ~is_missing(column) & _compared(column, sign, where.value)
    return ~holds if where.operator == "!=" else holds


def is_expressible(table: Any, rule: Rule | None) -> bool:
    return rule is not None and all(is_plain(table[name]) for name in rule.columns)


def members(table: Any, rule: Rule) -> Any:
    """Whether each row is in the rule's region."""
    where = all_of(passes(table, each) for each in rule.where)
    met = [meets(table, each) for each in rule.conditions if isinstance(each, Condition)]
    if not isinstance(rule, PointsRule):
        return where & all_of(met)
    points = sum(each.ifelse(worth, 0).cast("int32") for each, worth in zip(met, rule.points, strict=True))
    return where & members(table, rule.required) & (ibis.literal(0) + points >= rule.total)


def standardized(table: Any, tabulator: Tabulator) -> list[Any]:
    """Each of the tabulator's outputs, with no clip."""
    columns = [table[name] for name in tabulator.columns or ()]
    values = [*map(number, columns), *(number(is_missing(columns[j])) for j in tabulator.gaps)]
    for name, levels in tabulator.levels.items():
        column = table[name]
        values += [number(is_missing(column) if each is None else _among(column, [each])) for each in levels]
    scaling = zip(values, tabulator.centre.tolist(), (1 / tabulator.scale).tolist(), strict=True)
    return [((each - centre) * factor).fill_null(0.0) for each, centre, factor in scaling]
