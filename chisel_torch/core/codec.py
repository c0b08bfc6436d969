"""Objects to JSON and tensors, and back. Only the classes named here are ever built from a file."""

import copy
import dataclasses
import importlib
import io
import math
import pickle
from collections import OrderedDict
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import nn

from chisel_torch.errors import InputError

# The keys are part of the stored format, and so are the classes' fields. A class may move; its key may not.
_CLASSES = {
    name: f"chisel_torch.{module}"
    for module, names in {
        "statistics.base": "Verdict",
        "statistics.ledger": "Ledger",
        "data.covariates": "Schema",
        "data.tabulate": "Tabulator",
        "core.examiner": "Claim Record",
        "core.region": "Cut Region TieBreak",
        "core.result": "Finding Result",
        "core.rule": "BoxScore ByColumn Steps",
        "scorers.base": "Gain FrozenGain FixedModel",
        "scorers.box": "BoxModel",
        "scorers.default": "DefaultModel",
        "scorers.encoders": "Encoder StudyEncoder",
        "scorers.estimator": "EstimatorModel",
        "scorers.bayes": "Posterior",
        "scorers.experts": "KernelExpert NetworkExpert",
        "scorers.features": "Terms",
        "scorers.finetune": "FineTuned",
        "scorers.heads": "Direct DRLearner RLearner TARNet TLearner",
        "scorers.inputs": "Inputs",
        "scorers.quick": "QuickModel",
        "scorers.neural": "NetworkModel",
    }.items()
    for name in names.split()
}
_BLANK_MODULE = vars(nn.Module())
_DTYPES = {name: value for name, value in vars(torch).items() if isinstance(value, torch.dtype)}
_PLAIN: dict[str, Any] = {
    "float": float,
    "tuple": tuple,
    "set": set,
    "dict": dict,
    "dtype": _DTYPES.__getitem__,
    "device": torch.device,
}


class Packer:
    """Turns objects into a JSON tree. Arrays go to ``tensors``, each once however often it is used."""

    def __init__(self) -> None:
        self.tensors: dict[str, torch.Tensor] = {}
        self.objects: list[Any] = []
        self._seen: dict[int, tuple[Any, Any]] = {}

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, torch.dtype | torch.device):
            return (
                {"dtype": str(value).removeprefix("torch.")}
                if isinstance(value, torch.dtype)
                else {"device": "cpu"}
            )
        if type(value) is list:
            return [self.pack(item) for item in value]
        if type(value) in (tuple, set):
            return {type(value).__name__: [self.pack(item) for item in value]}
        if type(value) in (dict, OrderedDict):
            return {"dict": [[self.pack(key), self.pack(item)] for key, item in value.items()]}
        if id(value) not in self._seen:
            node = self._object(value)
            self._seen[id(value)] = (value, {"object": len(self.objects)})
            self.objects.append(node)
        return self._seen[id(value)][1]

    def _tensor(self, tensor: torch.Tensor) -> str:
        key = str(len(self.tensors))
        self.tensors[key] = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        return key

    def _object(self, value: Any) -> dict[str, Any]:
        cls = type(value)
        if isinstance(value, torch.Tensor):
            return {"parameter" if isinstance(value, nn.Parameter) else "tensor": self._tensor(value)}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return {"array": self._tensor(torch.from_numpy(value.copy()))}
        ours = _CLASSES.get(cls.__name__) == cls.__module__
        if isinstance(value, nn.Module) and (ours or getattr(nn, cls.__name__, None) is cls):
            state = {key: item for key, item in vars(value).items() if key not in _BLANK_MODULE or item}
            return {
                "module": cls.__name__,
                "ours": ours,
                "state": self.pack(state | {"training": value.training}),
            }
        if ours:
            names = [field.name for field in dataclasses.fields(value) if field.metadata.get("stored", True)]
            return {
                "class": cls.__name__,
                "fields": {name: self.pack(getattr(value, name)) for name in names},
            }
        return self._pickled(value)

    def _pickled(self, value: Any) -> dict[str, Any]:
        pack, buffer = self.pack, io.BytesIO()

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, obj: Any) -> Any:
                return pack(obj)["object"] if isinstance(obj, torch.Tensor) else None

        Pickler(buffer).dump(value)
        node = {"pickle": self._tensor(torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8))}
        weights = value.state_dict(keep_vars=True) if isinstance(value, nn.Module) else None
        return node | {"type": type(value).__name__, "weights": self.pack(weights)}


class Unpacker:
    """Rebuilds what a ``Packer`` wrote. A user's own code needs a ``module`` to fill, or ``allow_pickle``."""

    def __init__(
        self, objects: list[Any], tensors: dict[str, torch.Tensor], allow_pickle: bool, module: Any
    ) -> None:
        self._tensors, self._allow_pickle = tensors, allow_pickle
        self._templates = (
            {} if module is None else {type(part).__name__: part for part in list(module.modules())[::-1]}
        )
        self._built: list[Any] = []
        for node in objects:
            self._built.append(self._object(node))

    def unpack(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.unpack(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        if tag == "object":
            return self._built[content]
        return _PLAIN[tag](self.unpack(content))

    def _object(self, node: dict[str, Any]) -> Any:
        if "tensor" in node:
            return self._tensors[node["tensor"]]
        if "parameter" in node:
            return nn.Parameter(self._tensors[node["parameter"]], requires_grad=False)
        if "array" in node:
            return self._tensors[node["array"]].numpy()
        if "class" in node:
            return _our_class(node["class"])(
                **{name: self.unpack(item) for name, item in node["fields"].items()}
            )
        if "module" in node:
            cls = _our_class(node["module"]) if node["ours"] else getattr(nn, node["module"])
            if not issubclass(cls, nn.Module):
                raise TypeError(f"{node['module']} is not a module")
            module = cls.__new__(cls)
            nn.Module.__init__(module)
            vars(module).update(self.unpack(node["state"]))
            return module
        return self._unpickled(node)

    def _unpickled(self, node: dict[str, Any]) -> Any:
        if node["type"] in self._templates:
            module = copy.deepcopy(self._templates[node["type"]]).cpu().requires_grad_(False).eval()
            module.load_state_dict(self.unpack(node["weights"]), assign=True)
            return module
        if not self._allow_pickle:
            remedy = f"pass module=an instance of {node['type']}, or " if node["weights"] else ""
            raise InputError(
                f"This run holds your own code (a {node['type']}), which is stored as a pickle and could run "
                f"anything. To open it, {remedy}pass allow_pickle=True (--allow-pickle) if you trust the "
                "folder."
            )
        built = self._built

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return built[place]

        return Unpickler(io.BytesIO(self._tensors[node["pickle"]].numpy().tobytes())).load()


def _our_class(name: str) -> Any:
    return getattr(importlib.import_module(_CLASSES[name]), name)
