"""What a run found."""

import math
import os
import platform
import warnings
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from chisel_torch import __version__
from chisel_torch.data.digest import digest
from chisel_torch.data.study import Study
from chisel_torch.display import card
from chisel_torch.errors import ChiselWarning, InputError
from chisel_torch.results.contents import holds_rows
from chisel_torch.results.region import Region
from chisel_torch.results.wording import sentences
from chisel_torch.storage import folders
from chisel_torch.storage.records import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from chisel_torch.report.description import Description

_HISTORY = {
    "n": int,
    "alpha": float,
    "estimate": float,
    "critical_value": float,
    "rejected": bool,
    "share": float,
}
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
    """

    region: Region
    estimate: float
    share: float
    n: int
    bound: float = math.nan


@stored("result")
@dataclass(repr=False, eq=False)
class Result:
    """The outcome of a run.

    Attributes:
        findings: every certified region, the leading one first. All of them hold together at level alpha.
        nowhere: the empty region.
        tests: the rows of ``history``.
        estimates: the rows of ``intervals``.
        reveal_step: the step at which each row was revealed, or -1 if it never was.
        settings: the question, the test, and what is needed to repeat the run.
        notes: warnings that bear on the guarantee.
        study: the data, for descriptions. They are never saved.
        path: before each step and at the end, the shares that were ``revealed`` and in the region
            (``share``); and for each of the ``tests``, its step and whether it certified.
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

    def __post_init__(self) -> None:
        # Where no better bound is known, as in a run saved in format 1, the cutoff is one.
        self.findings = [
            replace(each, bound=self.settings["cutoff"]) if math.isnan(each.bound) else each
            for each in self.findings
        ]

    @property
    def certified(self) -> bool:
        return bool(self.findings)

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
    def share(self) -> float:
        """The estimated share of the population in the region."""
        return self.findings[0].share if self.findings else 0.0

    @property
    def test(self) -> str:
        return self.settings["test"]

    @property
    def exact(self) -> bool:
        """Whether the guarantee holds in finite samples, rather than asymptotically."""
        return self.settings["exact"]

    @property
    def history(self) -> pd.DataFrame:
        """A row for each test."""
        return pd.DataFrame(self.tests, columns=list(_HISTORY)).astype(_HISTORY)

    @property
    def intervals(self) -> pd.DataFrame:
        """A row for each interval that was recorded along the path."""
        return pd.DataFrame(self.estimates, columns=_INTERVALS)

    def summary(self) -> str:
        """The verdict and what is guaranteed, in plain words."""
        return "\n".join(sentences(self))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        verdict, *rest = sentences(self)
        return card(verdict, {}, rest, _report().path_pictures(self))

    def provenance(self) -> dict[str, Any]:
        """The settings, with the versions and the fingerprint of the data."""
        if self.study is None:
            return self.settings
        versions = {name: version(name) for name in ("torch", "numpy", "pandas", "scipy", "scikit-learn")}
        versions = {"chisel_torch": __version__, "python": platform.python_version(), **versions}
        return self.settings | {"fingerprint": self.study.fingerprint, "versions": versions}

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the result to a new folder, all at once.

        In a distributed run, any of the ranks may call it, or all of them. If a model keeps revealed rows,
        as a kernel does, a warning says that the folder holds them.

        Args:
            folder: where to save.
            overwrite: replace an earlier run in that folder.
        """
        if holds_rows(self.findings):
            warnings.warn(
                f"The run in {folder} holds the covariates of some revealed rows, standardized or as "
                "features, as its model compares new rows with them. Share it as you would share the data.",
                ChiselWarning,
                stacklevel=2,
            )
        settings = self.provenance()
        run = digest([self.reveal_step, self.tests, settings]).hex()
        folders.write(Path(folder), "result", replace(self, settings=settings), overwrite, run)

    def describe(self, x: Any = None) -> "Description":
        """How rows inside the region differ from those outside. This description is not certified.

        Args:
            x: the rows to describe it on; by default, the study's own.
        """
        if x is None and self.study is None:
            raise InputError("A saved result holds no data. Pass the covariates to describe.")
        return _report().describe(self, x)

    def plot(self) -> "Figure":
        """The path of estimates against their critical values."""
        return _report().plot_path(self)

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False, examples: bool = True) -> None:
        """Write one self-contained HTML page.

        Args:
            path: the file to write.
            overwrite: replace it if it exists.
            examples: show some texts or images from inside and outside the subgroup. They are rows of data.
        """
        _report().write_page(self, Path(path), overwrite, examples)


def _report() -> Any:
    """The one import that points down the layers, so that a result can show itself."""
    from chisel_torch import report

    return report


def load(folder: str | os.PathLike[str], *, allow_pickle: bool = False, module: Any = None) -> Result:
    """Open a saved result, on the CPU.

    Args:
        folder: where ``Result.save`` wrote it.
        allow_pickle: run the pickled code of a region cut by your own function or estimator. Use it only
            on folders that you trust.
        module: your own network, built as for the run. A copy takes the saved weights, with no pickle.
    """
    return folders.read(Path(folder), "result", Result, allow_pickle, module)[0]
