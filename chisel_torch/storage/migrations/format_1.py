"""Read format 1, which named classes where later formats name records."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import nn

from chisel_torch.storage import records
from chisel_torch.storage.migrations import format_1_models as models
from chisel_torch.storage.migrations.format_3 import Format3Unpacker

#: The record that each class became. Its fields became that record's keys.
_RECORDS = {
    "BoxModel": "box model",
    "BoxScore": "box",
    "ByColumn": "column",
    "Claim": "claim",
    "Cut": "cut",
    "Direct": "direct",
    "DRLearner": "dr-learner",
    "Encoder": "encoder",
    "EstimatorModel": "estimator model",
    "Finding": "finding",
    "FineTuned": "fine-tuned",
    "FixedModel": "fixed model",
    "FrozenGain": "gain",
    "Gain": "gain",
    "Ledger": "ledger",
    "QuickModel": "quick model",
    "Record": "examination",
    "Region": "region",
    "Result": "result",
    "RLearner": "r-learner",
    "Schema": "schema",
    "Steps": "steps",
    "StudyEncoder": "study encoder",
    "Tabulator": "tabulator",
    "TARNet": "tarnet",
    "TieBreak": "tie-break",
    "TLearner": "t-learner",
    "Verdict": "verdict",
} | {name: f"format 1 {name}" for name in models.__all__}


#: Format 1 had one recipe for all encoders.
_PLAIN = {"recipe": "plain", "prefix": ""}


class _PickledEncoder:
    """Becomes an Encoder with the one recipe that format 1 had."""

    def __new__(cls) -> Any:
        encoder = object.__new__(records.record_class("encoder"))
        vars(encoder).update(_PLAIN)
        return encoder


class Format1Unpacker(Format3Unpacker):
    """Rebuilds what format 1 wrote, as today's records."""

    def nodes(self, kind: str) -> Iterator[dict[str, Any]]:
        return (node["fields"] for node in self._objects if _RECORDS.get(node.get("class")) == kind)

    def build(self, node: dict[str, Any]) -> Any:
        built = self._build(node)
        if records.record_kind(built) == "encoder":
            return replace(built, **_PLAIN)
        for part in built.modules() if isinstance(built, nn.Module) else ():
            if isinstance(part, records.record_class("fine-tuned")):
                part.encoder = replace(part.encoder, **_PLAIN)
        return built

    def _build(self, node: dict[str, Any]) -> Any:
        if node.get("class") == "Posterior":
            return None  # Only in a checkpoint's state of the scorer, which is fitted afresh.
        if "class" in node:
            return super().build({"record": _RECORDS[node["class"]], "fields": node["fields"]})
        if "module" not in node:
            return super().build(node)
        if not node["ours"]:
            return super().build({"layer": node["module"], "state": node["state"]})
        state = self.unpack(node["state"])
        fields = {"layers": state["_modules"], "buffers": state.get("_buffers", {})}
        if node["module"] == "FineTuned":
            fields = {"encoder": state["encoder"], "names": state["names"], **state["_modules"]}
        return records.from_record(_RECORDS[node["module"]], fields)

    def pickled_class(self, module: str, name: str) -> Any:
        if not module.startswith("chisel_torch."):
            return None
        if name == "Encoder":
            return _PickledEncoder
        if name in _RECORDS:
            return records.record_class(_RECORDS[name])
        for package in ("scorers", "strategies"):
            if name in records.public_object(package).__all__:
                return records.public_object(f"{package}.{name}")
        return super().pickled_class(module, name)
