"""The kinds of column, and how single values are named."""

from collections.abc import Iterable
from typing import Any

import numpy as np

NUMBER, CATEGORY, DATE, TEXT, IMAGE = "number", "category", "date", "text", "image"
#: The spellings of a yes or a no.
TRUTH = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}


def label(value: Any) -> str:
    """A category's name, the same whether it was read as 2, 2.0 or "2"."""
    return str(int(value)) if isinstance(value, float | np.floating) and value.is_integer() else str(value)


def listed(names: Iterable[Any], most: int = 8) -> str:
    """Names for a message, cut short if there are many."""
    shown = [repr(name.item() if isinstance(name, np.generic) else name)[:60] for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
