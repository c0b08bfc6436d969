"""Frozen copies of scores, which training cannot change afterwards."""

import io
import operator
import pickle
import types
from typing import Any

import cloudpickle
import torch
from torch import nn
from torch.nn.utils.parametrize import is_parametrized

from chisel_torch.errors import InputError
from chisel_torch.results.scores import is_frozen, is_movable
from chisel_torch.storage.modules import uncompiled_function


class Snapshot:
    """All that a score depends on at one moment: its attributes, its closure and the globals it names.

    Pickle is only the means of walking that graph; the bytes never leave the process.
    """

    def __init__(self, score: Any) -> None:
        self.modules: list[nn.Module] = []
        self._parts: list[Any] = []
        # A module takes its rows wherever its weights are, so its copy can leave the device. A function
        # may move rows to the device by itself.
        self._movable = isinstance(score, nn.Module) or is_movable(score)
        parts = self._parts
        modules = self.modules
        places = dict[int, int]()
        home = _globals_of(score)

        class Walker(cloudpickle.Pickler):
            def persistent_id(self, obj: Any) -> int | None:
                if isinstance(obj, nn.Module):
                    modules.append(obj)
                elif isinstance(obj, torch.Tensor | torch.device | type | types.ModuleType) or is_frozen(obj):
                    if id(obj) not in places:
                        places[id(obj)] = len(parts)
                        parts.append(obj)
                    return places[id(obj)]
                return None

            def reducer_override(self, obj: Any) -> Any:
                if isinstance(obj, nn.Module) and is_parametrized(obj):  # Torch refuses to pickle these.
                    return object.__new__, (type(obj),), vars(obj)
                if (plain := uncompiled_function(obj)) is not obj:  # What it has compiled cannot be copied.
                    return operator.itemgetter(0), ((plain,),)
                if isinstance(obj, types.FunctionType) and obj.__globals__ is home:
                    # A twin cannot be found by name, so it is taken by value, with its globals.
                    twin = types.FunctionType(
                        obj.__code__, home, obj.__name__, obj.__defaults__, obj.__closure__
                    )
                    twin.__kwdefaults__ = obj.__kwdefaults__
                    obj = twin
                return super().reducer_override(obj)

        buffer = io.BytesIO()
        try:
            Walker(buffer).dump(score)
        except (TypeError, pickle.PicklingError, RuntimeError) as error:
            raise InputError(
                f"A cut keeps a frozen copy of its score, and this one cannot be copied: {error}. Keep "
                "files, locks and connections out of the score."
            ) from error
        self._graph = buffer.getvalue()

    def matches(self, other: "Snapshot") -> bool:
        """Whether the score was the same at both moments."""
        return self._graph == other._graph and all(map(_same, self._parts, other._parts))

    def freeze(self, earlier: "Snapshot | None") -> Any:
        """An independent copy. Tensors unchanged since the ``earlier`` copy are shared with it."""
        parts = self._parts
        old = earlier._parts if earlier else []
        for i, part in enumerate(parts):
            if isinstance(part, torch.Tensor):
                parts[i] = old[i] if i < len(old) and _same(part, old[i]) else _clone(part, self._movable)
            elif isinstance(part, torch.device) and self._movable:
                parts[i] = torch.device("cpu")

        class Builder(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return parts[place]

        return Builder(io.BytesIO(self._graph)).load()


def _globals_of(score: Any) -> dict[str, Any] | None:
    function = score.__func__ if isinstance(score, types.MethodType) else score
    return function.__globals__ if isinstance(function, types.FunctionType) else None


def _clone(tensor: torch.Tensor, to_host: bool) -> torch.Tensor:
    twin = tensor.detach().to("cpu" if to_host else tensor.device, copy=True)
    return nn.Parameter(twin, requires_grad=False) if isinstance(tensor, nn.Parameter) else twin


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, torch.Tensor) and isinstance(b, torch.Tensor):
        return (type(a), a.dtype) == (type(b), b.dtype) and torch.equal(a.to(b.device), b)
    return a is b or (isinstance(a, torch.device) and isinstance(b, torch.device))
