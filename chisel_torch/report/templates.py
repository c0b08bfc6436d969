"""The Jinja templates of the page and of a notebook, and the filters that they use."""

import base64
import io
import math
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from chisel_torch.columns.values import EMAIL
from chisel_torch.data.images import open_image
from chisel_torch.report import pictures
from chisel_torch.report.profiles import title
from chisel_torch.results.wording import detectable, is_findable, percent, rounded_bound

CAVEAT = (
    "This describes who is in the region. It is no part of the certificate, and does not say why they differ."
)
#: The side of a sample image, in pixels.
_THUMBNAIL = 96


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _thumbnail(item: Any) -> str:
    image = open_image(item, _THUMBNAIL)
    buffer = io.BytesIO()
    image.thumbnail((_THUMBNAIL, _THUMBNAIL))
    image.save(buffer, "png")
    return _data_url(buffer.getvalue())


def _number(value: float, digits: int = 4) -> str:
    return "none" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):g}"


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
    environment.globals |= {
        "caveat": CAVEAT,
        "pictures": pictures,
        "detectable": detectable,
        "is_findable": is_findable,
        "rounded_bound": rounded_bound,
        "on_scale": lambda facts, value: "none" if math.isnan(value) else facts.shown(value, 4),
    }
    return environment


def render(template: str, **values: Any) -> str:
    """The HTML of a template, with all values escaped."""
    return _environment().get_template(f"{template}.html.jinja").render(**values)
