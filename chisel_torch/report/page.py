"""One self-contained HTML page for a run."""

import base64
import io
import math
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from chisel_torch.data.images import open_image
from chisel_torch.errors import InputError
from chisel_torch.files.atomic import is_one_of_many, write_file
from chisel_torch.report.description import CAVEAT, describe
from chisel_torch.report.plots import plot_path
from chisel_torch.results.result import Result
from chisel_torch.results.wording import sentences

_THUMBNAIL = 96


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _thumbnail(item: Any) -> str:
    image, buffer = open_image(item, _THUMBNAIL), io.BytesIO()
    image.thumbnail((_THUMBNAIL, _THUMBNAIL))
    image.save(buffer, "png")
    return _data_url(buffer.getvalue())


def _number(value: float) -> str:
    return "none" if math.isnan(value) else f"{value:.4g}"


def _flat(settings: dict[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    rows = []
    for key, value in settings.items():
        rows += _flat(value, f"{prefix}{key}: ") if isinstance(value, dict) else [(f"{prefix}{key}", value)]
    return rows


def write_page(result: Result, path: Path, overwrite: bool) -> None:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"thumbnail": _thumbnail, "number": _number}
    template = environment.from_string((files(__package__) / "page.html.jinja").read_text("utf-8"))
    described = result.certified and result.study is not None and result.region.cuts
    page = template.render(
        result=result,
        sentences=sentences(result),
        description=describe(result) if described else None,
        caveat=CAVEAT,
        plot=_data_url(plot_path(result)._repr_png_()),
        settings=_flat(
            {key: value for key, value in result.provenance().items() if key not in ("categories", "doubts")}
        ),
    )
    path.resolve().parent.mkdir(parents=True, exist_ok=True)
    content = page.encode(errors="replace")
    # Another rank of the same job may have written this very page.
    if path.exists() and not overwrite and not (is_one_of_many() and path.read_bytes() == content):
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
    write_file(path, content)
