"""One self-contained HTML page for a run."""

from pathlib import Path
from typing import Any

from chisel_torch.errors import InputError
from chisel_torch.files.atomic import is_one_of_many, write_file
from chisel_torch.report import pictures
from chisel_torch.report.description import description_of
from chisel_torch.report.members import Members
from chisel_torch.report.templates import render
from chisel_torch.results.findings import Findings
from chisel_torch.results.wording import sentences


def _flat(settings: dict[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    rows = []
    for key, value in settings.items():
        rows += _flat(value, f"{prefix}{key}: ") if isinstance(value, dict) else [(f"{prefix}{key}", value)]
    return rows


def path_pictures(result: Findings) -> str:
    """HTML with the pictures of a run's path, for a notebook."""
    return render("notebook", result=result)


def write_page(result: Findings, path: Path, overwrite: bool, examples: bool) -> None:
    """Write the report. With ``examples``, it shows some texts or images."""
    study = result.study
    region = result.region
    lines = sentences(result)
    described = result.certified and bool(region.cuts or region.arms)
    timed = study is not None and study.follow_up is not None
    members = Members.of(result) if study is not None and (described or timed) else None
    hidden = ("categories", "doubts", "fully_used", "typed_file")
    # The verdict and the bound head the page, with the rule if there is one.
    headline = 3 if result.certified and region.rule and region.rule.conditions else 2
    page = render(
        "page",
        result=result,
        headline=lines[:headline],
        sentences=lines[headline:],
        description=description_of(members) if members and described else None,
        curves=list(pictures.survival(members)) if members and timed else [],
        examples=examples,
        settings=_flat({key: value for key, value in result.provenance().items() if key not in hidden}),
    )
    path.resolve().parent.mkdir(parents=True, exist_ok=True)
    content = page.encode(errors="replace")
    # Another rank of the same job may have written this very page.
    if path.exists() and not overwrite and not (is_one_of_many() and path.read_bytes() == content):
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
    write_file(path, content)
