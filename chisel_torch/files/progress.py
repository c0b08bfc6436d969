"""Progress of a long read."""

from typing import Any

from tqdm import tqdm

#: A shorter wait needs no explaining.
_QUIET_SECONDS = 2


def progress_bar(title: str, total: int | None, unit: str) -> Any:
    """A bar that appears only on a terminal, and only once the work has taken a while."""
    return tqdm(
        desc=title, total=total, unit=unit, unit_scale=True, delay=_QUIET_SECONDS, leave=False, disable=None
    )
