"""One self-contained HTML page for a run."""

from pathlib import Path
from typing import Any

from chisel_torch.errors import InputError
from chisel_torch.report import pictures
from chisel_torch.report.description import describe
from chisel_torch.report.members import Members
from chisel_torch.report.repeating import settings_of
from chisel_torch.report.templates import render
from chisel_torch.results.findings import Findings
from chisel_torch.results.points import PointsRule
from chisel_torch.results.wording import has_slices, sentences
from chisel_torch.storage.atomic import is_one_of_many, write_file


def path_pictures(result: Findings) -> str:
    """HTML with the pictures of a run's path, for a notebook."""
    return render("notebook", result=result)


def write_page(result: Findings, path: Path, overwrite: bool, examples: bool, by: Any) -> None:
    """Write the report. With ``examples``, it shows some texts or images."""
    content = page_of(result, examples, by)
    path.resolve().parent.mkdir(parents=True, exist_ok=True)
    # Another rank of the same job may have written this very page.
    if path.exists() and not overwrite and not (is_one_of_many() and path.read_bytes() == content):
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
    write_file(path, content)


def page_of(result: Findings, examples: bool, by: Any) -> bytes:
    """The report's HTML."""
    study = result.study
    if by is not None and study is None:
        raise InputError("A saved result holds no data, so its report cannot describe by other columns.")
    lines = sentences(result)
    description = None if study is None else describe(result, by=by, examples=examples)
    timed = study is not None and study.follow_up is not None
    # The verdict and the bound head the page, with the rule if there is one; or else each slice.
    rule = result.region.rule
    headline = 3 if rule and rule.conditions else 2
    if has_slices(result):
        headline = 1 + len(result.findings)
    page = render(
        "page",
        result=result,
        headline=lines[:headline],
        sentences=lines[headline:],
        points=rule if isinstance(rule, PointsRule) and not has_slices(result) else None,
        description=None if description is None or description.remark else description,
        curves=list(pictures.survival(Members.of(result))) if timed else [],
        rows_left_out=bool(result.region.schema.media) and not examples,
        settings=settings_of(result),
    )
    return page.encode(errors="replace")
