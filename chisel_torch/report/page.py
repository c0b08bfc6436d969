"""One self-contained HTML page for a run."""

import base64
import io
import math
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from chisel_torch.data.images import open_image
from chisel_torch.errors import InputError
from chisel_torch.files.atomic import is_one_of_many, write_file
from chisel_torch.files.values import EMAIL
from chisel_torch.report import pictures
from chisel_torch.report.description import CAVEAT, description_of, title
from chisel_torch.report.members import Members
from chisel_torch.results.result import Result
from chisel_torch.results.wording import detectable, percent, sentences

_THUMBNAIL = 96


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _thumbnail(item: Any) -> str:
    image, buffer = open_image(item, _THUMBNAIL), io.BytesIO()
    image.thumbnail((_THUMBNAIL, _THUMBNAIL))
    image.save(buffer, "png")
    return _data_url(buffer.getvalue())


def _number(value: float, digits: int = 4) -> str:
    return "none" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):g}"


def _flat(settings: dict[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    rows = []
    for key, value in settings.items():
        rows += _flat(value, f"{prefix}{key}: ") if isinstance(value, dict) else [(f"{prefix}{key}", value)]
    return rows


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "thumbnail": _thumbnail,
        "number": _number,
        "percent": percent,
        "named": title,
        "without_addresses": lambda text: EMAIL.sub("(an address)", text),
        "png": lambda figure: _data_url(figure._repr_png_()),
    }
    environment.globals |= {"caveat": CAVEAT, "pictures": pictures, "detectable": detectable}
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(f"{template}.html.jinja").render(**values)


def path_pictures(result: Result) -> str:
    return render("notebook", result=result)


def write_page(result: Result, path: Path, overwrite: bool, examples: bool) -> None:
    study, region, lines = result.study, result.region, sentences(result)
    described = result.certified and bool(region.cuts or region.arms)
    timed = study is not None and study.follow_up is not None
    members = Members.of(result) if study is not None and (described or timed) else None
    hidden = ("categories", "doubts", "fully_used", "typed_file")
    headline = 2 + bool(region.rule and region.rule.conditions) if result.certified else 2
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
