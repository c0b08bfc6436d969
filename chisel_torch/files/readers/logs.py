"""The lists in a log's records, as cells of a table."""

import json
from typing import Any

from chisel_torch.columns.values import fold


def cells_of_list(name: str, items: list[Any]) -> dict[str, Any]:
    """A chat is a text for each role, as in ``messages.user``. Other lists are one text, but for numbers."""
    if all(isinstance(each, dict) and "role" in each for each in items):
        turns: dict[str, list[str]] = {}
        for each in items:
            turns.setdefault(fold(each["role"]), []).append(_text(each.get("content")))
        return {f"{name}.{role}": "\n".join(texts) for role, texts in turns.items()}
    if all(isinstance(each, int | float) or each is None for each in items):
        return {name: items}
    return {name: ", ".join(map(_text, items))}


def _text(content: Any) -> str:
    """A message's content may be a list of parts, of which only those of text have words."""
    if isinstance(content, list):
        return "\n".join(filter(None, map(_text, content)))
    if isinstance(content, dict):
        return str(content.get("text", "")) if "type" in content else json.dumps(content, ensure_ascii=False)
    return "" if content is None else str(content)
