"""Frozen and trainable copies of torch modules, in memory and as saved weights."""

from types import FunctionType
from typing import Any

import torch
from torch import nn
from torch.nn.modules.lazy import LazyModuleMixin

from chisel_torch.errors import InputError
from chisel_torch.storage.copying import Convert, copy_module
from chisel_torch.storage.records import record_kind


def frozen_copy(module: nn.Module, device: Any, convert: Convert | None = None) -> nn.Module:
    """A copy on ``device`` that only predicts: in eval mode, with no gradients, and not compiled."""
    twin = uncompiled(copy_module(module, convert or (lambda tensor: tensor.detach().to(device, copy=True))))
    for part in twin.modules():
        part.training = False
        places = [key for key, value in vars(part).items() if isinstance(value, torch.device)]
        vars(part).update(dict.fromkeys(places, torch.device(device)))
    for weight in twin.parameters():
        weight.requires_grad = False
    return twin


def working_copy(module: nn.Module) -> nn.Module:
    """A copy that can be moved as a whole, in float32, as half precision ties a score to its batch."""
    twin = copy_module(module, lambda tensor: tensor.detach().to(_in_full_precision(tensor.dtype), copy=True))
    if any("_hf_hook" in vars(part) for part in twin.modules()):  # A device_map ties each part to its device.
        from accelerate.hooks import remove_hook_from_module

        remove_hook_from_module(twin, recurse=True)
    return twin


def _in_full_precision(dtype: torch.dtype) -> torch.dtype:
    return torch.float32 if dtype in (torch.float16, torch.bfloat16) else dtype


def uncompiled_function(function: Any) -> Any:
    """The function inside a ``torch.compile`` wrapper, or else the same."""
    is_compiled = isinstance(function, FunctionType) and "_torchdynamo_orig_callable" in vars(function)
    return vars(function)["_torchdynamo_orig_callable"] if is_compiled else function


def unwrapped(module: Any) -> Any:
    """The module inside a ``torch.compile`` wrapper, or else the same."""
    return module._modules.get("_orig_mod", module) if isinstance(module, nn.Module) else module


def predicts_outcomes(module: nn.Module) -> bool:
    """Whether a user's module has ``outcomes``, as a method or as a child, to predict both arms."""
    return "outcomes" in dir(module)


def uncompiled(module: nn.Module) -> nn.Module:
    """The module with each ``torch.compile`` wrapper taken off, in place."""
    module = unwrapped(module)
    vars(module).update({name: uncompiled_function(each) for name, each in vars(module).items()})
    for name, child in module._modules.items():
        module._modules[name] = child if child is None else uncompiled(child)
    return module


def attributes(module: nn.Module) -> dict[str, Any]:
    """The numbers and tensors that a module's output may depend on, but that its state_dict leaves out."""
    found = {}
    for path, part in module.named_modules():
        held = {name: part._buffers[name] for name in part._non_persistent_buffers_set} | vars(part)
        for name, value in held.items():
            items = value if type(value) in (list, tuple) else [value]
            plain = all(isinstance(item, bool | int | float | str | torch.Tensor) for item in items)
            if (plain or record_kind(value) == "encoder") and (
                isinstance(value, torch.Tensor) or not name.startswith("_")
            ):
                found[f"{path}.{name}"] = value
    return found


def find_part(given: nn.Module, name: str, path: str, keys: set[str]) -> nn.Module | None:
    """The part of a user's module that has this class name and these weights, and lies nearest ``path``."""
    fitting = {
        place: part
        for place, part in uncompiled(copy_module(given)).named_modules()
        if name in _class_names(part) and set(part.state_dict(keep_vars=True)) == keys
    }

    def shared_ending(place: str) -> list[bool]:
        return [a == b for a, b in zip(reversed(place.split(".")), reversed(path.split(".")), strict=False)]

    return fitting[max(fitting, key=shared_ending)] if fitting else None


def _class_names(part: nn.Module) -> list[str]:
    """The name of its class and, for a lazy layer, of the class that it will become."""
    names = [type(part).__name__]
    if isinstance(part, LazyModuleMixin) and part.cls_to_become is not None:
        names.append(part.cls_to_become.__name__)
    return names


def filled(part: nn.Module, weights: dict[str, Any], saved_attributes: dict[str, Any]) -> nn.Module:
    """A frozen copy of ``part`` that holds what was saved."""
    try:
        part.load_state_dict(weights, assign=True)
    except RuntimeError as error:
        raise InputError(f"The saved weights do not fit module=. Build it as for the run. {error}") from error
    for place, value in saved_attributes.items():
        path, _, name = place.rpartition(".")
        setattr(part.get_submodule(path), name, value)
    return frozen_copy(part, "cpu", lambda tensor: tensor.detach().cpu())
