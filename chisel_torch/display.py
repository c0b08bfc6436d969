"""What shows in a notebook: an object's card, and a progress bar."""

import warnings
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

_LEFT = "text-align: left; padding: .15em .8em .15em 0"


def card(title: str, facts: Mapping[str, Any], paragraphs: Iterable[str] = (), more: str = "") -> str:
    """All is escaped but ``more``. MathJax is told to leave it alone, as labels may hold dollar signs."""
    rows = "".join(
        f'<tr><th style="{_LEFT}">{escape(name)}</th><td style="{_LEFT}">{escape(str(value))}</td></tr>'
        for name, value in facts.items()
    )
    text = "".join(f"<p>{escape(each)}</p>" for each in paragraphs)
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="border-left: 4px solid #1f5fa8; '
        'padding-left: .8em; max-width: 48em">'
        f"<p><strong>{escape(title)}</strong></p><table>{rows}</table>{text}{more}</div>"
    )


def progress_bar(*arguments: Any, **options: Any) -> Any:
    """That of tqdm. Where a notebook has no widgets, it falls back on text, which needs no warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    return tqdm(*arguments, **options)


def reading_bar(name: str, total: int | None, unit: str) -> Any:
    """A bar that appears only on a terminal, and only once a read has taken two seconds."""
    options = {"unit_scale": True, "delay": 2, "leave": False, "disable": None}
    return progress_bar(desc=f"Reading {name}", total=total, unit=unit, **options)
