"""Scenarios by name."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from inspect import signature
from typing import Any

from chisel_torch.errors import InputError
from chisel_torch.simulation import real
from chisel_torch.simulation.base import Scenario
from chisel_torch.simulation.designs import DESIGNS
from chisel_torch.simulation.nulls import NULLS
from chisel_torch.simulation.synthetic import TABLES

SCENARIOS: dict[str, Any] = {
    **TABLES,
    **NULLS,
    **DESIGNS,
    "gss": real.gss,
    "permuted": real.permuted,
    "digits": partial(real.media, "digits", n=3000),
    "reviews": partial(real.media, "reviews", n=4000),
}


def scenario(name: str, **options: Any) -> Scenario:
    """A scenario by its name, or your own by ``"module:attribute"``.

    ``options`` set ``n``, ``cutoff``, or an argument of the function that draws the data.

    Args:
        name: a wrong one gives the list of those that there are.
    """
    try:
        module, _, attribute = name.rpartition(":")
        found = getattr(import_module(module), attribute) if module else SCENARIOS[name]
    except (KeyError, ImportError, AttributeError) as error:
        raise InputError(
            f"There is no scenario {name!r} ({error}). Choose from {', '.join(SCENARIOS)}."
        ) from None
    sizes = {
        key: options.pop(key) for key in ("n", "cutoff") if key in options and isinstance(found, Scenario)
    }
    try:
        if isinstance(found, Scenario):
            signature(found.draw).bind(None, 0, **options)
        else:
            signature(found).bind(**options)
    except TypeError as error:
        raise InputError(f"The options do not fit the scenario {name!r}: {error}.") from None
    return (
        replace(found, draw=partial(found.draw, **options), **sizes)
        if isinstance(found, Scenario)
        else found(**options)
    )
