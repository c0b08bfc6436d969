"""The one way to copy a user's module, which is checked to share nothing with the original."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import nn
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from chisel_torch.errors import InputError

Convert = Callable[[torch.Tensor], torch.Tensor]


class _Converting(TorchFunctionMode):
    """Reaches tensors wherever a module keeps them, even those with a graph, which deepcopy refuses."""

    def __init__(self, convert: Convert) -> None:
        super().__init__()
        self._convert = convert

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._convert(args[0]) if func is torch.Tensor.__deepcopy__ else func(*args, **(kwargs or {}))


def copy_module(module: nn.Module, convert: Convert = lambda tensor: tensor.detach().clone()) -> nn.Module:
    """A deep copy in which each tensor is ``convert`` of the original.

    A function that the module holds, such as a compiled ``forward`` or a hook, is made to call the copy.
    """
    if any(each.is_meta for each in chain(module.parameters(), module.buffers())):
        raise InputError(
            "Some of the module's weights are not loaded, as when a device_map offloads them. Load it whole, "
            "on one device or on the CPU."
        )
    memo: dict[int, Any] = {
        id(weight): nn.Parameter(convert(weight), weight.requires_grad)
        for weight in module.parameters()
        if not is_lazy(weight)
    }
    # Torch cannot copy the buffers of a lazy layer.
    blank: Any = nn.UninitializedBuffer
    memo |= {
        id(lazy): blank(dtype=lazy.dtype, device=lazy.device) for lazy in module.buffers() if is_lazy(lazy)
    }
    own = {id(each) for each in chain(module.modules(), module.parameters(), module.buffers())}
    bound = [each for each in _functions_of(module) if _reaches(each, own)]
    memo |= {id(each): _with_empty_cells(each) for each in bound}
    try:
        with _Converting(convert):
            twin = copy.deepcopy(module, memo)
            for each in bound:
                _fill(
                    memo[id(each)],
                    each,
                    lambda held: copy.deepcopy(held, memo) if _reaches(held, own) else held,
                )
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"The module cannot be copied: {error}. Keep files, locks and connections out of it."
        ) from error
    if shared := next((each for each in _functions_of(twin) if _reaches(each, own)), None):
        raise InputError(
            f"The module holds the function {shared.__name__!r}, which uses your own module through a global "
            "name, so a copy would go on using that one. Make the function a method, or a module."
        )
    return twin


def _held_by(value: Any) -> list[Any]:
    """What a function, or a plain container of functions, refers to."""
    if isinstance(value, MethodType):
        return [value.__self__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values(), *vars(value).values()]
    if isinstance(value, FunctionType):
        named = (value.__globals__.get(name) for name in value.__code__.co_names)
        defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        of_the_model = [each for each in named if isinstance(each, nn.Module | torch.Tensor | MethodType)]
        return [
            *filter(_is_filled, map(_contents, value.__closure__ or ())),
            *defaults,
            *vars(value).values(),
            *of_the_model,
        ]
    if isinstance(value, dict):
        return list(value.values())
    return list(value) if isinstance(value, list | tuple) else []


_EMPTY = object()


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _EMPTY


def _is_filled(contents: Any) -> bool:
    return contents is not _EMPTY


def _walk(start: Any) -> Iterator[Any]:
    """A value and all that it holds, each once. Modules are not entered."""
    seen = set()
    waiting = [start]
    while waiting:
        if id(value := waiting.pop()) not in seen:
            seen.add(id(value))
            yield value
            waiting += _held_by(value)


def _functions_of(module: nn.Module) -> list[FunctionType]:
    """Those that its parts hold as attributes or hooks, and any that they hold in turn."""
    return [
        each for each in _walk([vars(part) for part in module.modules()]) if isinstance(each, FunctionType)
    ]


def _reaches(value: Any, own: set[int]) -> bool:
    return any(id(each) in own for each in _walk(value))


def _with_empty_cells(function: FunctionType) -> FunctionType:
    cells = tuple(CellType() for _ in function.__closure__ or ())
    twin = FunctionType(function.__code__, function.__globals__, function.__name__, None, cells or None)
    twin.__qualname__ = function.__qualname__
    twin.__module__ = function.__module__
    return twin


def _fill(twin: FunctionType, function: FunctionType, change: Callable[[Any], Any]) -> None:
    """Give the twin a ``change`` of each thing that the function holds."""
    for cell, original in zip(twin.__closure__ or (), function.__closure__ or (), strict=True):
        if _is_filled(contents := _contents(original)):
            cell.cell_contents = change(contents)
    twin.__defaults__ = change(function.__defaults__)
    twin.__kwdefaults__ = change(function.__kwdefaults__)
    vars(twin).update({name: change(each) for name, each in vars(function).items()})
