"""Find the runs in a simulation log of an earlier release, whose keys held the bytecode of each scenario."""

import hashlib
import re
from collections.abc import Mapping
from functools import partial
from types import FunctionType, MethodType
from typing import Any

from chisel_torch.errors import warn


def earlier_key(scenario: Any, method: Mapping[str, Any], seed: int) -> str:
    """It is found only while the function that draws the data stays as it was, its docstring too."""
    function = scenario.draw.func if isinstance(scenario.draw, partial) else scenario.draw
    body = None
    if isinstance(function, FunctionType | MethodType):
        body = function.__code__.co_code, function.__code__.co_consts
    text = re.sub(r" at 0x[0-9a-f]+|\n *", "", repr((scenario, body, sorted(method.items()), seed)))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def earlier_runs(
    done: Mapping[tuple[str, int], dict[str, Any]], scenario: Any, method: Mapping[str, Any], seed: int
) -> dict[int, dict[str, Any]]:
    """Those of the runs that are ``done`` which an earlier release made of this method on this scenario."""
    key = earlier_key(scenario, method, seed)
    found = {run: record for (each, run), record in done.items() if each == key}
    if method.get("strategy") is None and any("strategy" not in record for record in found.values()):
        warn(
            "The log holds runs from a release whose default was one search, and they are counted as they "
            "are. To measure today's default, choose another log."
        )
    return found
