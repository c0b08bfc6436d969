"""The result of a run, which can show and save itself."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import nn

from chisel_torch.data.digest import digest
from chisel_torch.data.study import Study
from chisel_torch.display import card
from chisel_torch.errors import InputError, warn
from chisel_torch.results.findings import Finding, Findings
from chisel_torch.results.kept_rows import holds_landmarks, holds_rows
from chisel_torch.results.predictor import Predictor
from chisel_torch.results.wording import sentences
from chisel_torch.storage import folders
from chisel_torch.storage.codec import can_be_packed
from chisel_torch.storage.records import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from chisel_torch.report.description import Description

__all__ = ["Finding", "Result", "load"]


@stored("result")
@dataclass(repr=False, eq=False)
class Result(Findings):
    """The outcome of a run: its findings, with the means to print, describe, plot and save them."""

    def summary(self) -> str:
        """The verdict and what is guaranteed, in plain words."""
        return "\n".join(sentences(self, tables=True))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        verdict, *rest = sentences(self)
        return card(verdict, {}, rest, _report().path_pictures(self))

    def predict(self, x: Any, *, device: Any = None) -> np.ndarray:
        """Each row's effect, or with one arm its mean, by the full-data model. This is not certified.

        It is on the outcome's scale, also for a risk ratio. With ``choose_arm``, it is that of the best arm.

        Args:
            x: covariates like the study's. All its columns are needed, even for a box.
            device: where networks and encoders run, such as "cuda".
        """
        if self.predictor is None:
            raise InputError(
                "This result has no model to predict with. A run keeps one if its strategy is Searches, as "
                "it is by default."
            )
        return self.predictor(x, device)

    @property
    def module(self) -> nn.Module | None:
        """A frozen copy of your network, as trained on all rows; or None if there is none."""
        return None if self.predictor is None else self.predictor.module

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False, rows: bool = False) -> None:
        """Write the result to a new folder, all at once.

        In a distributed run, any of the ranks may call it, or all of them.

        Args:
            folder: where to save.
            overwrite: replace an earlier run in that folder.
            rows: let the folder hold rows of the study, which a model such as nearest neighbours needs.
        """
        save_with(self, Path(folder), overwrite, {}, rows)

    def describe(self, x: Any = None, *, by: Any = None, examples: bool = True) -> "Description":
        """How rows inside the region differ from those outside. This description is not certified.

        Args:
            x: the rows to describe it on; by default, the study's own.
            by: other columns of those rows to describe it by, such as labels or sites that the search never
                saw. A table, or one value a row.
            examples: show some texts, and the positions of typical rows. Without, nothing is of any one row.
        """
        if x is None and self.study is None:
            raise InputError("A saved result holds no data. Pass the covariates to describe.")
        return _report().describe(self, x, by, examples)

    def plot(self) -> "Figure":
        """The path of estimates against their critical values."""
        return _report().plot_path(self)

    def report(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, examples: bool = False, by: Any = None
    ) -> None:
        """Write one self-contained HTML page.

        Args:
            path: the file to write.
            overwrite: replace it if it exists.
            examples: show some texts or images from inside and outside the subgroup. They are rows of data.
            by: as for ``describe``.
        """
        _report().write_page(self, Path(path), overwrite, examples, by)


def save_with(
    result: Result, folder: Path, overwrite: bool, companions: Mapping[str, bytes], rows: bool = False
) -> None:
    """Save a result, and in the same step the files that describe it."""
    # A run that was loaded holds only what its folder did.
    may_hold_rows = rows or result.study is None
    if not may_hold_rows and holds_rows([result.findings, result.nested], result.study):
        raise InputError(
            "The region's model keeps rows of the study, as nearest neighbours do, and cannot work without "
            "them. Nothing was saved. To save it with those rows, pass rows=True, and share the folder "
            "only as you would share the data."
        )
    predictor = result.predictor
    if predictor is not None and (cause := _why_not_saved(predictor, result.study, may_hold_rows)):
        reason = f"Its full-data model {cause}, and so was not saved."
        predictor = replace(predictor, model=None, module=None, reason=reason)
        warn(f"The run in {folder} will not predict. {reason}")
    if result.study is None and holds_landmarks([result.findings, predictor]):
        warn(
            f"The run in {folder} is of an earlier release, and holds the covariates of some rows. Share it "
            "as you would share the data."
        )
    settings = result.provenance()
    run = digest([result.reveal_step, result.tests, settings]).hex()
    saved = replace(result, settings=settings, predictor=predictor)
    folders.write(folder, "result", saved, overwrite, run, companions)


def _why_not_saved(predictor: Predictor, study: Study | None, may_hold_rows: bool) -> str | None:
    if predictor.unopened:
        return "was loaded without allow_pickle=True"
    if not can_be_packed(predictor):
        return "cannot be pickled"
    if not may_hold_rows and holds_rows(predictor, study):
        return "keeps rows of the study, which needs rows=True"
    return None


def _report() -> Any:
    """Imported late, as Matplotlib is slow to load."""
    from chisel_torch import report

    return report


def load(
    folder: str | os.PathLike[str], *, allow_pickle: bool = False, module: Any = None, collate_fn: Any = None
) -> Result:
    """Open a saved result, on the CPU.

    Args:
        folder: where ``Result.save`` wrote it.
        allow_pickle: run the pickled code of your own function or estimator. Use it only on folders that
            you trust. If only the full-data model needs it, the run opens without it but cannot predict.
        module: your own network, built as for the run. A copy takes the saved weights, with no pickle.
        collate_fn: the one that the run had, if any, which then needs no pickle either.
    """
    return folders.read(Path(folder), "result", Result, allow_pickle, module, collate_fn)[0]
