"""The masked rows as totals, by bucket, by arm and by the regions that they are in."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import ibis
import numpy as np
import pandas as pd

from chisel_torch.core.family import Candidate
from chisel_torch.data.study import Study
from chisel_torch.engines import expressions
from chisel_torch.engines.queries import fetched, streamed
from chisel_torch.engines.roles import Roles
from chisel_torch.engines.splitting import Split, row_hash
from chisel_torch.errors import DesignError, InputError
from chisel_torch.results.region import Cut, Region
from chisel_torch.results.scores import Evaluator

#: In the place of a bucket: the rows that left the engine, and those that are not tested for another reason.
_REVEALED = -1
_NOT_TESTED = -2
_GROUPS = ["bucket", "arm", "pattern"]
#: An engine may sum constants as decimals.
_SUMMED = dict.fromkeys(["weight", "numerator", "denominator", "chance"], float)
#: The z-score from which the treated share of the masked rows is not the stated one.
_MISMATCH = 4.0


def region_of(sample: Study, candidate: Candidate) -> Region:
    cuts = (Cut((candidate.score,), ((candidate.floor, candidate.floor),)),)
    return Region.of(sample, cuts if candidate.floor > -np.inf else ())


@dataclass(frozen=True)
class MaskedRows:
    """The eligible rows of a table that lie beyond the ``learned`` share of its units."""

    split: Split
    roles: Roles
    sample: Study
    learned: float
    progress: bool

    def totals(self, family: Sequence[Candidate]) -> pd.DataFrame:
        """A row for each bucket, arm and pattern. Bit k of a pattern is for region k of the ``family``.

        Rules take one query. Any other region is scored as the rows stream by.
        """
        table = self.roles.table
        rules = [region_of(self.sample, each).without_where().rule for each in family]
        if not all(expressions.is_expressible(table, each) for each in rules):
            totals = self._of_streamed(family)
            self._checked(ibis.literal(0))
            return totals
        bits = (
            expressions.members(table, each).cast("int32") * 2**k
            for k, each in enumerate(rules)
            if each is not None
        )
        totals = self._checked(sum(bits, ibis.literal(0)))
        self._refuse_other_members(totals[totals["bucket"] == _REVEALED], family)
        return totals[totals["bucket"] >= 0].sort_values(_GROUPS, ignore_index=True)

    def _columns(self) -> dict[str, Any]:
        """Each row's bucket and arm, and what is summed of it."""
        roles = self.roles
        table = roles.table
        is_revealed, is_learned = (
            self.split.is_within(table, share) for share in (self.split.revealed_share, self.learned)
        )
        # By arithmetic, as within a CASE each hash would be computed anew.
        is_shown = (roles.is_eligible & is_revealed).cast("int32")
        is_tested = (roles.is_eligible & ~is_learned).cast("int32")
        bucket = (
            _NOT_TESTED
            + is_shown * (_REVEALED - _NOT_TESTED)
            + is_tested * (self.split.bucket(table) - _NOT_TESTED)
        )
        return {
            "bucket": bucket,
            "arm": roles.arm,
            "weight": roles.weight,
            "numerator": roles.stands_for * roles.outcome,
            "denominator": roles.stands_for * roles.denominator,
            "chance": ibis.literal(0.0) if roles.chance is None else roles.chance,
        }

    def _checked(self, pattern: Any) -> pd.DataFrame:
        """The totals of all rows, from one pass that also looks for faults and changes."""
        roles = self.roles
        faults = list(roles.faults)
        fault = ibis.cases(
            (~roles.is_eligible, -1), *((each, k) for k, each in enumerate(roles.faults.values())), else_=-1
        )
        checksum = row_hash(roles.table, self.split.study)
        rows = roles.table.select(**self._columns(), pattern=pattern, fault=fault, checksum=checksum)
        sums = {name: rows[name].sum() for name in rows.columns if name not in (*_GROUPS, "fault")}
        grouped = rows.group_by([*_GROUPS, "fault"]).aggregate(rows=rows.count(), **sums)
        totals = fetched(grouped, "Testing the masked rows", self.progress).astype(_SUMMED)
        if (totals["rows"].sum(), totals["checksum"].sum()) != (self.split.n_rows, self.split.checksum):
            raise _changed()
        for place, count in totals[totals["fault"] >= 0].groupby("fault")["rows"].sum().items():
            raise InputError(
                f"The {faults[place]} in {count:,} row(s). Mend them, or leave them out with where= "
                "(--where)."
            )
        self._refuse_other_share(totals[totals["bucket"] >= 0])
        return totals

    def _refuse_other_share(self, totals: pd.DataFrame) -> None:
        """The revealed rows were checked in memory. With clusters, the arm may change the number of rows."""
        options = self.split.study.options
        if (
            self.roles.chance is None
            or options["propensity"] == "constant"
            or self.sample.cluster is not None
        ):
            return
        excess = (totals["arm"] * totals["rows"] - totals["chance"]).sum()
        stated = totals["chance"].sum() / max(totals["rows"].sum(), 1)
        if abs(excess) > _MISMATCH * np.sqrt(totals["rows"].sum() * stated * (1 - stated)):
            raise DesignError(
                f"The stated propensity is {stated:.4f}, but a share of "
                f"{stated + excess / totals['rows'].sum():.4f} of the masked rows is treated. A wrong "
                "propensity biases the effect. Check whether rows were lost. If the design had this share, "
                "give it, or 'constant' (--propensity constant)."
            )

    def _refuse_other_members(self, totals: pd.DataFrame, family: Sequence[Candidate]) -> None:
        """The engine must find as many revealed rows in each region as were found in memory."""
        sample = self.sample
        is_counted = np.ones(len(sample), dtype=bool)
        for each in sample.design.population.filters:
            is_counted &= each.holds(sample.x[each.column]) if each.column in sample.x else True
        here = _bits(_patterns(sample.x, family)[is_counted], len(family)).sum(axis=0)
        if not np.array_equal(
            here, totals["rows"].to_numpy() @ _bits(totals["pattern"].to_numpy(), len(family))
        ):
            raise _changed()

    def _of_streamed(self, family: Sequence[Candidate]) -> pd.DataFrame:
        table = self.roles.table
        schema = self.sample.schema
        sources = {
            str(name).rpartition("::")[0] if name not in table.columns else name for name in schema.kinds
        }
        covariates = {f"covariate {k}": name for k, name in enumerate(sorted(sources, key=str))}
        rows = table.select(**self._columns(), **{alias: table[name] for alias, name in covariates.items()})
        totals: list[pd.DataFrame] = []
        for batch in streamed(rows.filter(rows.bucket >= 0), "Scoring the masked rows", self.progress):
            frame = batch.to_pandas()
            x = schema.conform(frame[list(covariates)].rename(columns=covariates))
            part = (
                frame.drop(columns=list(covariates))
                .astype(_SUMMED)
                .assign(pattern=_patterns(x, family), rows=1)
            )
            totals = [pd.concat([*totals, part]).groupby(_GROUPS, as_index=False).sum()]
        return totals[0] if totals else pd.DataFrame()


def _patterns(x: Any, family: Sequence[Candidate]) -> np.ndarray:
    evaluator = Evaluator(x)
    rows = np.arange(len(x))
    patterns = np.zeros(len(x), dtype=np.int32)
    values: dict[int, np.ndarray] = {}
    for k, each in enumerate(family):
        if id(each.score) not in values:
            values = {id(each.score): evaluator(each.score, rows).astype(float)}
        patterns += (values[id(each.score)] > each.floor) << k
    return patterns


def _bits(patterns: np.ndarray, count: int) -> np.ndarray:
    return np.column_stack([(patterns >> k & 1).astype(bool) for k in range(count)])


def members_of(totals: pd.DataFrame, count: int) -> np.ndarray:
    """Whether each row of the totals is in each of so many regions."""
    return _bits(totals["pattern"].to_numpy(), count)


def _changed() -> InputError:
    return InputError(
        "The table changed during the run, so nothing was certified. Run it again with the same seed, on a "
        "snapshot or on rows that no longer change."
    )
