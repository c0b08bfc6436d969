"""What a run found, as plain data."""

import math
import platform
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.data.study import Study
from chisel_torch.results.predictor import Predictor
from chisel_torch.results.region import Region
from chisel_torch.results.settings import Settings
from chisel_torch.storage.records import stored
from chisel_torch.version import __version__

_HISTORY = {
    "n": int,
    "alpha": float,
    "estimate": float,
    "critical_value": float,
    "rejected": bool,
    "share": float,
}
_CURVE = {"share": float, "bound": float, "region": object}
_INTERVALS = ["step", "n", "share", "estimate", "lower", "upper", "alpha", "simultaneous"]


@stored("finding")
@dataclass(frozen=True)
class Finding:
    """One certified region, its share of the population, and the mean of its ``n`` tested rows.

    Attributes:
        region: the subgroup.
        estimate: the mean of its tested rows, which is optimistic.
        share: its estimated share of the population.
        bound: a one-sided confidence bound on the region's mean or effect, within the run's alpha.
        confounding: for observational data, the region's robustness, overlap and balance.
    """

    region: Region
    estimate: float
    share: float
    n: int
    bound: float = math.nan
    confounding: dict[str, Any] | None = None


@dataclass(repr=False, eq=False)
class Findings:
    """All that a run found, and how it came to that.

    Attributes:
        findings: every certified region, the leading one first. All of them hold together at level alpha.
        nowhere: the empty region.
        tests: the rows of ``history``.
        estimates: the rows of ``intervals``.
        reveal_step: the step at which each row was revealed, or -1 if it never was.
        settings: the question, the test, and what is needed to repeat the run, as a dict.
        notes: what was left out or repaired, and what looks odd.
        study: the data, for descriptions. They are never saved.
        path: before each step and at the end, the shares that were ``revealed`` and in the region
            (``share``); and for each of the ``tests``, its step and whether it certified.
        searches: where there were several, a dict for each that was run. It has the ``name``, its ``alpha``,
            whether it was ``certified`` and ``reported``, and its region's ``share`` and ``bound``, its
            ``gain`` by the full-data model, and its ``overlap`` with the reported one.
        predictor: the full-data model.
        nested: the regions of ``curve``, from the smallest up.
    """

    findings: list[Finding]
    nowhere: Region
    tests: list[tuple[Any, ...]]
    estimates: list[dict[str, Any]]
    reveal_step: np.ndarray
    settings: dict[str, Any]
    notes: list[str]
    study: Study | None = None
    path: dict[str, list[Any]] | None = None
    searches: list[dict[str, Any]] | None = None
    predictor: Predictor | None = None
    nested: list[Finding] = field(default_factory=list)

    @property
    def certified(self) -> bool:
        """Whether any region passed its test and every check."""
        return bool(self.findings)

    @property
    def guaranteed(self) -> bool:
        """The same as ``certified``, but false for a saved run that was certified although a check failed."""
        return self.certified and not self.doubts

    @property
    def doubts(self) -> list[str]:
        """The checks that failed, where a region passed its test but has no guarantee."""
        return self.facts.doubts

    @property
    def facts(self) -> Settings:
        """``settings`` as a typed record. The dict is what is stored, so that users can add to it."""
        return Settings.of(self.settings)

    @property
    def region(self) -> Region:
        """The certified region, which is empty if there is none."""
        return self.findings[0].region if self.findings else self.nowhere

    @property
    def bound(self) -> float:
        """The region's mean or effect is at least this; at most, for "below". NaN with no region.

        It is wrong, or the certificate is, with probability at most alpha.
        """
        return self.findings[0].bound if self.findings else math.nan

    @property
    def estimate(self) -> float:
        """The mean of the tested rows, which is optimistic given certification. NaN with no region."""
        return self.findings[0].estimate if self.findings else math.nan

    @property
    def robustness(self) -> float:
        """For observational data, how strong a hidden confounder would have to be to undo the certificate.

        It is the share, of the outcome's residual variance and of the Riesz representer's, that it must
        explain to bring the bound to the cutoff. NaN for a randomized trial, or with no region.
        """
        confounding = self.findings[0].confounding if self.findings else None
        return confounding["robustness"] if confounding else math.nan

    @property
    def share(self) -> float:
        """The estimated share of the population in the region."""
        return self.findings[0].share if self.findings else 0.0

    @property
    def test(self) -> str:
        """The name of the test."""
        return self.facts.test

    @property
    def exact(self) -> bool:
        """Whether the certificate's guarantee holds in finite samples. The bound's may not."""
        return self.facts.exact

    @property
    def curve(self) -> pd.DataFrame:
        """Nested certified regions from the smallest up, in the columns ``share``, ``bound`` and ``region``.

        All hold together with the certificate, so you may choose one after seeing them. A run that tested no
        family has only its own region here, and one that certified nothing has no rows.
        """
        rows = [(each.share, each.bound, each.region) for each in self.nested or self.findings[:1]]
        return pd.DataFrame(rows, columns=list(_CURVE)).astype(_CURVE)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each test. Of several searches, it has those of the one that is reported."""
        return pd.DataFrame(self.tests, columns=list(_HISTORY)).astype(_HISTORY)

    @property
    def intervals(self) -> pd.DataFrame:
        """A row for each interval that was recorded along the path."""
        return pd.DataFrame(self.estimates, columns=_INTERVALS)

    def provenance(self) -> dict[str, Any]:
        """The settings, with the versions and the fingerprint of the data."""
        if self.study is None:
            return self.settings
        versions = {name: version(name) for name in ("torch", "numpy", "pandas", "scipy", "scikit-learn")}
        versions = {"chisel_torch": __version__, "python": platform.python_version(), **versions}
        return self.settings | {"fingerprint": self.study.fingerprint, "versions": versions}
