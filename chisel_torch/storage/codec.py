"""Objects to JSON and tensors, and back. Only records and torch's own layers are ever built from a file."""

import io
import math
import pickle
import types
from collections import OrderedDict
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import nn

from chisel_torch.errors import InputError
from chisel_torch.storage import modules, records

_BLANK_MODULE = vars(nn.Module())
_DTYPES = {name: value for name, value in vars(torch).items() if isinstance(value, torch.dtype)}
#: In a pickle, it stands for any device but the CPU.
_THE_DEVICE = -1
_PLAIN: dict[str, Any] = {
    "float": float,
    "tuple": tuple,
    "set": set,
    "dict": dict,
    "dtype": _DTYPES.__getitem__,
    "device": torch.device,
}


class _UnopenedCodeError(InputError):
    """A user's own code is stored, and there is neither consent to run it nor a module to stand in."""


class Packer:
    """Turns objects into a JSON tree. Arrays go to ``tensors``, each once however often it is used."""

    def __init__(self) -> None:
        self.tensors: dict[str, torch.Tensor] = {}
        self.objects: list[Any] = []
        self._seen: dict[Any, tuple[Any, Any]] = {}
        #: Where each module lies in the outermost one that holds it.
        self._paths: dict[int, str] = {}

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, torch.dtype):
            return {"dtype": str(value).removeprefix("torch.")}
        if isinstance(value, torch.device):
            return {"device": "cpu"}
        if type(value) is list:
            return [self.pack(item) for item in value]
        if type(value) in (tuple, set):
            return {type(value).__name__: [self.pack(item) for item in value]}
        if type(value) in (dict, OrderedDict):
            return {"dict": [[self.pack(key), self.pack(item)] for key, item in value.items()]}
        key = _identity(value)
        if key not in self._seen:
            node = self._object(value)
            self._seen[key] = (value, {"object": len(self.objects)})
            self.objects.append(node)
        return self._seen[key][1]

    def _tensor(self, tensor: torch.Tensor) -> str:
        key = str(len(self.tensors))
        self.tensors[key] = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        return key

    def _object(self, value: Any) -> dict[str, Any]:
        if isinstance(value, torch.Tensor):
            return {"parameter" if isinstance(value, nn.Parameter) else "tensor": self._tensor(value)}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return {"array": self._tensor(torch.from_numpy(value.copy()))}
        if isinstance(value, nn.Module) and id(value) not in self._paths:
            self._paths |= {id(part): path for path, part in value.named_modules()}
        if kind := records.record_kind(value):
            fields = records.to_record(value)
            return {"record": kind, "fields": {key: self.pack(item) for key, item in fields.items()}}
        if name := _public_name(value):
            return {"public": name}
        if isinstance(value, nn.Module) and vars(nn).get(type(value).__name__) is type(value):
            state = {key: item for key, item in vars(value).items() if key not in _BLANK_MODULE or item}
            if _is_plain(state):
                return {
                    "layer": type(value).__name__,
                    "state": self.pack(state | {"training": value.training}),
                }
        return self._foreign(value)

    def _foreign(self, value: Any) -> dict[str, Any]:
        """A user's own object, as a pickle. A module also has its weights listed, to be opened without it."""
        pack = self.pack
        buffer = io.BytesIO()
        devices: set[str] = set()

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, obj: Any) -> Any:
                if isinstance(obj, torch.Tensor | torch.device) and (place := _device_of(obj)).type != "cpu":
                    devices.add(str(place))
                if isinstance(obj, torch.device):
                    return _THE_DEVICE if obj.type != "cpu" else None
                if isinstance(obj, torch.Tensor) or records.record_kind(obj) or _public_name(obj):
                    return pack(obj)["object"]
                return None

        node: dict[str, Any] = {"pickle": None, "type": type(value).__name__}
        try:
            Pickler(buffer).dump(value)
            node["pickle"] = self._tensor(torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8))
        except (TypeError, RuntimeError, pickle.PicklingError):
            if not isinstance(value, nn.Module):  # Torch will not pickle a parametrized module, for one.
                raise
        if not isinstance(value, nn.Module):  # A function may send its rows to where its weights were.
            return node | {"devices": sorted(devices)}
        weights = pack(value.state_dict(keep_vars=True))
        rest = pack(modules.attributes(value))
        return node | {"path": self._paths[id(value)], "weights": weights, "attributes": rest}


def can_be_packed(value: Any) -> bool:
    """Whether ``value`` can be saved, which a lock or an open file in a user's object prevents."""
    try:
        Packer().pack(value)
    except (TypeError, RuntimeError, pickle.PicklingError):
        return False
    return True


def _identity(value: Any) -> Any:
    """Frozen copies of a network share the memory of weights that are not trained, and so their entry."""
    if isinstance(value, torch.Tensor) and value.is_cpu and value.numel():
        return type(value), value.data_ptr(), value.dtype, value.shape, value.stride()
    return id(value)


def _device_of(value: torch.Tensor | torch.device) -> torch.device:
    return value if isinstance(value, torch.device) else value.device


def _home_of(devices: list[str]) -> torch.device:
    """Where a user's function gets its weights back: on the one device that they had, if that is here."""
    device = torch.device(devices[0] if len(devices) == 1 else "cpu")
    present = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    is_here = (
        present and present.type == device.type and (device.index or 0) < torch.accelerator.device_count()
    )
    return device if is_here else torch.device("cpu")


def _public_name(value: Any) -> str | None:
    ours = isinstance(value, type | types.FunctionType) and str(value.__module__).startswith("chisel_torch.")
    return records.public_name(value) if ours else None


def _is_plain(value: Any) -> bool:
    """Whether a layer's state holds no code, such as a hook. Its children are judged by themselves."""
    if type(value) in (dict, OrderedDict, list, tuple, set):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    kinds = bool | int | float | str | np.generic | torch.dtype | torch.device | torch.Tensor | nn.Module
    return value is None or isinstance(value, kinds)


class Unpacker:
    """Rebuilds what a ``Packer`` wrote. A user's own code needs a ``module`` to fill, or ``allow_pickle``."""

    def __init__(
        self,
        objects: list[Any],
        tensors: dict[str, torch.Tensor],
        allow_pickle: bool,
        module: Any,
        collate_fn: Any = None,
    ) -> None:
        self._objects = objects
        self._tensors = tensors
        self._allow_pickle = allow_pickle
        self._module = module
        self._collate_fn = collate_fn
        self._built: dict[int, Any] = {}

    def unpack(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.unpack(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        if tag != "object":
            return _PLAIN[tag](self.unpack(content))
        if content not in self._built:
            self._built[content] = self.build(self._objects[content])
        return self._built[content]

    def build(self, node: dict[str, Any]) -> Any:
        if "tensor" in node:
            return self._tensors[node["tensor"]]
        if "parameter" in node:
            return nn.Parameter(self._tensors[node["parameter"]], requires_grad=False)
        if "array" in node:
            return self._tensors[node["array"]].numpy()
        if "record" in node:
            return records.from_record(node["record"], self.fields(node))
        if "public" in node:
            return records.public_object(node["public"])
        if "layer" not in node:
            return self._foreign(node)
        cls = getattr(nn, node["layer"])
        if not issubclass(cls, nn.Module):
            raise TypeError(f"{node['layer']} is not a module")
        layer = cls.__new__(cls)
        nn.Module.__init__(layer)
        vars(layer).update(self.unpack(node["state"]))
        return layer

    def fields(self, node: dict[str, Any]) -> dict[str, Any]:
        """A record's fields. A region does not need the full-data model, which may so stay unopened."""
        if node["record"] == "batching" and self._collate_fn is not None:
            return {"collate_fn": self._collate_fn}
        try:
            return {key: self.unpack(item) for key, item in node["fields"].items()}
        except _UnopenedCodeError as error:
            if node["record"] == "batching":
                raise _UnopenedCodeError(f"{error} Or pass the run's own function as collate_fn=.") from None
            if node["record"] != "predictor":
                raise
            return {"schema": self.unpack(node["fields"]["schema"]), "reason": str(error), "unopened": True}

    def pickled_class(self, module: str, name: str) -> Any:
        """What stands for a class that a pickle names by its module, or None for that class itself."""
        return None

    def within_a_pickle(self, found: Any) -> Any:
        """What a pickle gets for one of the library's own objects."""
        return found

    def _foreign(self, node: dict[str, Any]) -> Any:
        name = node["type"]
        is_module = node.get("weights") is not None
        if is_module and self._module is not None:
            weights = self.unpack(node["weights"])
            if (
                part := modules.find_part(self._module, name, node.get("path", ""), set(weights))
            ) is not None:
                return modules.filled(part, weights, self.unpack(node.get("attributes")) or {})
        if not (self._allow_pickle and node["pickle"]):
            remedies = [f"module=, built as for the run, with its {name}"] if is_module else []
            if node["pickle"]:
                remedies.append("allow_pickle=True (--allow-pickle) if you trust the folder")
            raise _UnopenedCodeError(
                f"This run holds code of its own (a {name}), which is never run from a file unasked. To open "
                f"it, pass {', or '.join(remedies)}."
            )
        unpacker = self
        home = _home_of(node.get("devices", []))
        moved: dict[int, torch.Tensor] = {}

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                if place == _THE_DEVICE:
                    return home
                found = unpacker.within_a_pickle(unpacker.unpack({"object": place}))
                if not isinstance(found, torch.Tensor) or home.type == "cpu":
                    return found
                if place not in moved:
                    is_weight = isinstance(found, nn.Parameter)
                    moved[place] = nn.Parameter(found.to(home), False) if is_weight else found.to(home)
                return moved[place]

            def find_class(self, module: str, name: str) -> Any:
                return unpacker.pickled_class(module, name) or super().find_class(module, name)

        return Unpickler(io.BytesIO(self._tensors[node["pickle"]].numpy().tobytes())).load()
