"""Names for settings, by which a checkpoint or a simulation log knows its own run."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from chisel_torch.data.digest import digest
from chisel_torch.statistics.estimators import Estimator

#: An object may refer back to itself, so it is followed only so deep.
_DEEPEST = 8
#: NumPy prints no more numbers than this, and scikit-learn about so many characters.
_PRINTED_NUMBERS = 1000
_PRINTED_CHARACTERS = 600
_CONSTANT = str | bytes | int | float | np.generic | None


def named(value: Any) -> str:
    """Settings as text that is the same in every process."""
    return re.sub(r" at 0x[0-9a-f]+|\n *", "", repr(value))


def identified(value: Any) -> str:
    """``named``, followed by any ``signature`` of the value."""
    return named(value) + signature(value)


def signature(value: Any) -> str:
    """A hash of what tells ``value`` from another of the same name; or nothing, if the name says all.

    That is a lambda's code, what a closure holds, and the attributes that a user's object does not print. A
    network's weights are left out, as they are drawn anew in each process.
    """
    unnamed = list(_unnamed(value, shown=True, depth=_DEEPEST))
    return f" #{hashlib.sha256(digest(unnamed)).hexdigest()[:12]}" if unnamed else ""


def _unnamed(value: Any, shown: bool, depth: int) -> Iterator[Any]:
    """What the name lacks. Unless the value is ``shown`` in the name, that is all of it."""
    if isinstance(value, np.ndarray | torch.Tensor | pd.DataFrame | pd.Series):
        is_printed = shown and isinstance(value, np.ndarray) and value.size <= _PRINTED_NUMBERS
        if not is_printed:
            yield pd.DataFrame(value) if isinstance(value, pd.Series) else value
        return
    if not shown:
        yield named(value)
    if depth and not isinstance(value, _CONSTANT | type | ModuleType):
        for part, is_shown in _parts(value, shown):
            yield from _unnamed(part, is_shown, depth - 1)


def _parts(value: Any, shown: bool) -> Iterator[tuple[Any, bool]]:
    """What a value holds, and whether its name shows each part. The name of the value is known by now."""
    if isinstance(value, Mapping):
        yield from ((part, True) for part in value.values())
    elif isinstance(value, list | tuple):
        yield from ((part, True) for part in value)
    elif isinstance(value, partial):
        yield (value.func, value.args, value.keywords), True
    elif isinstance(value, MethodType):
        yield value.__self__, True
    elif isinstance(value, FunctionType):
        yield from _parts_of_a_function(value)
    elif isinstance(value, CodeType):
        yield (value.co_code, value.co_names, value.co_consts), False
    elif isinstance(value, nn.Module):
        yield from ((each, False) for part in value.modules() for each in _unprinted_numbers(part))
    elif isinstance(value, Estimator) and type(value).__module__.startswith("sklearn."):
        parameters = {name: each for name, each in vars(value).items() if not name.endswith("_")}
        yield parameters, len(named(value)) < _PRINTED_CHARACTERS
    elif dataclasses.is_dataclass(value):
        is_ours = type(value).__module__.startswith("chisel_torch.")
        fields = (each for each in dataclasses.fields(value) if each.repr or not is_ours)
        yield from ((vars(value).get(each.name), each.repr) for each in fields if "__dict__" in dir(value))
    elif "__dict__" in dir(value) and not type(value).__module__.startswith("chisel_torch."):
        yield from ((item, False) for item in sorted(_settings(value).items()))


def _unprinted_numbers(module: nn.Module) -> Iterator[float]:
    if type(module).__module__.startswith(("torch.", "transformers.")):
        return
    for name, each in _settings(module).items():
        if isinstance(each, int | float) and f"{name}={each}" not in module.extra_repr():
            yield each


def _settings(value: Any) -> dict[str, Any]:
    """An object's public attributes, but for the flags that torch and Lightning keep on each module."""
    is_module = isinstance(value, nn.Module)
    return {
        name: each
        for name, each in vars(value).items()
        if not name.startswith("_") and not (is_module and isinstance(each, bool))
    }


def _parts_of_a_function(function: FunctionType) -> Iterator[tuple[Any, bool]]:
    if str(function.__module__).startswith("chisel_torch."):
        return
    if "<" in function.__qualname__:  # A lambda, or a function that another one made.
        yield function.__code__, True
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        read = [function.__globals__.get(name) for name in function.__code__.co_names]
        # A list or a dict is more often a log that the function writes to than a setting.
        held = [each for each in cells if not isinstance(each, list | dict | set)]
        held += [each for each in read if isinstance(each, int | float | str | np.ndarray | torch.Tensor)]
        yield from ((each, False) for each in (*held, function.__defaults__, function.__kwdefaults__))
