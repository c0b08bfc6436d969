"""The records of the stored format. A class says which one it is stored as, and may then move or change."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, Protocol, TypeVar, runtime_checkable

from chisel_torch.columns.spec import ColumnSpec, Level
from chisel_torch.data.covariates import Schema
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.data.where import Filter
from chisel_torch.statistics.base import Verdict
from chisel_torch.statistics.ledger import Ledger

T = TypeVar("T", bound=type)

#: Each record's keys. A released key never goes or changes its meaning, and a new one needs a default.
KEYS = {
    kind: keys.split()
    for kind, keys in {
        "result": "findings nowhere tests estimates reveal_step settings notes path searches predictor "
        "nested",
        "predictor": "schema encoder model module reason",
        "finding": "region estimate share n bound confounding",
        "region": "schema cuts encoder clustered cluster_name joined arms arm_score cluster_specs where",
        "filter": "column spec operator value labels",
        "column spec": "kind missing typed decimal dayfirst zone unit percent fractions is_duration "
        "is_boolean levels complete loose",
        "level": "value spellings codes",
        "cut": "scores bands",
        "schema": "form content shape specs withheld",
        "tabulator": "columns gaps levels centre scale derive",
        "word columns": "terms",
        "topic columns": "topics",
        "embedding columns": "graphs topics",
        "graph": "centre axes landmarks weights",
        "leading columns": "columns width",
        "other columns": "columns",
        # Scores
        "tie-break": "seed",
        "column": "column",
        "box": "steps",
        "steps": "column kind edges values missing",
        "term steps": "column kind edges values missing reader negated",
        "words": "column",
        "topics": "column encoder centres names",
        "binned terms": "inputs edges kinds",
        "binned model": "tabulator terms weights of_outcomes",
        "given embeddings": "column kind vectors",
        "concepts": "column encoder phrases directions projection",
        "nearest cell": "features centres place",
        "features": "model columns",
        "gain": "model cutoff sign ratio optimism control",
        "alternative": "model draw part every",
        "points": "conditions total",
        # Models
        "guarded": "model guardrails sign",
        "overlap": "tabulator slopes intercept",
        "harm": "model cutoff sign tolerated price",
        "fixed model": "function",
        "quick model": "slopes intercept",
        "estimator model": "tabulator fitted",
        "box model": "grids positions admitted gain spread max_columns teacher cutoff sign rows_wanted "
        "weight policy",
        "points model": "model max_conditions rows_wanted",
        "box effect": "box cutoff sign",
        "pipeline model": "network layer calibration rows_wanted contrasts",
        "policy": "model sign rows_wanted",
        "arm gains": "model sign",
        "models by arm": "models",
        "contrasted": "model tabulator contrasts",
        "contrasts": "inputs kinds kernels weights",
        "network": "module inputs trial centre scale projector arm_heads",
        "inputs": "tabulator image_size column tokens by_column",
        "by column": "tabulator media",
        "factors": "axes",
        "sparse ridge": "weights intercept",
        "layer": "tabulator terms kernels weights logistic rules boxes",
        "boxes": "inputs low high",
        "rules": "conditions factors",
        "conditions": "inputs edges votes",
        "terms": "lines curves trends pairs",
        "kernel": "source centre stretch landmarks weights intercept slopes columns graph",
        "calibration": "knots values spread",
        "encoder": "name revision size cache recipe prefix",
        "study encoder": "encoders thumbnail views",
        "gradients": "side cell bins",
        "appearance": "side",
        "module encoder": "module kind size layout",
        "batching": "collate_fn",
        "concept encoder": "embed concepts",
        # Modules
        "ensemble": "columns inner bias outer",
        "transformer": "model",
        "image layers": "layers",
        "fine-tuned": "encoder names weights column",
        **dict.fromkeys(("direct", "tarnet", "t-learner", "r-learner", "dr-learner"), "layers buffers"),
        # Checkpoints
        "ledger": "alpha charged sequence",
        "verdict": "n alpha estimate critical_value rejected margin accepted counts",
        "claim": "step cuts level verdict bits",
        "member": "claim cell curve",
        "family": "members most",
        "examination": "ledger offset gain tests first_truncating nominated nominated_gain lender intervals "
        "cautions adjusted arm_score chosen guardrail_gains family",
    }.items()
}
_CLASSES: dict[str, Any] = {}
_KINDS: dict[type, str] = {}
#: For each record, the attribute that a key is held in, where its name differs.
_RENAMED: dict[str, Mapping[str, str]] = {}


@runtime_checkable
class OwnRecord(Protocol):
    """A class that makes its record itself, as its keys are not its attributes."""

    def to_record(self) -> dict[str, Any]: ...

    @classmethod
    def from_record(cls, **fields: Any) -> Any: ...


def stored(kind: str, keys: str | None = None, renamed: Mapping[str, str] | None = None) -> Callable[[T], T]:
    """Store a class as this record. Only the classes of an earlier format bring their own ``keys``.

    Each key is an attribute and an argument of the class, unless it is ``renamed`` or the class is an
    ``OwnRecord``.
    """

    def register(cls: T) -> T:
        if keys is not None:
            KEYS[kind] = keys.split()
        _CLASSES[kind] = cls
        _KINDS[cls] = kind
        _RENAMED[kind] = renamed or {}
        return cls

    return register


def record_kind(value: Any) -> str | None:
    """The record that ``value`` is stored as. A user's subclass of a stored class has none."""
    return _KINDS.get(type(value))


def to_record(value: Any) -> dict[str, Any]:
    """The fields of a stored object, by the keys of its record."""
    kind = _KINDS[type(value)]
    # An object from an earlier release's pickle has only the class's default for a newer field.
    found = value.to_record() if isinstance(value, OwnRecord) else {**vars(type(value)), **vars(value)}
    return {key: found[_RENAMED[kind].get(key, key)] for key in KEYS[kind]}


def from_record(kind: str, fields: dict[str, Any]) -> Any:
    """The object that a record of this kind stands for."""
    cls = record_class(kind)
    arguments = {_RENAMED[kind].get(key, key): value for key, value in fields.items()}
    return cls.from_record(**arguments) if issubclass(cls, OwnRecord) else cls(**arguments)


def record_class(kind: str) -> Any:
    """The class that a record of this kind is built as."""
    # Classes register when they are imported. The heads come last, as Lightning takes seconds to import.
    for name in ("chisel", "scorers.Head"):
        if kind not in _CLASSES:
            public_object(name)
    return _CLASSES[kind]


def public_object(name: str) -> Any:
    """What the package exports under a name such as ``scorers.Model``."""
    found: Any = import_module("chisel_torch")
    for part in name.split("."):
        if part not in found.__all__:
            raise KeyError(name)
        found = getattr(found, part)
    return found


def public_name(value: Any) -> str | None:
    """The name under which the package exports a class or function, if it does."""
    for prefix in ("", "scorers.", "strategies.", "statistics.", "simulation.", "designs."):
        package = public_object(prefix[:-1]) if prefix else import_module("chisel_torch")
        if value.__name__ in package.__all__ and getattr(package, value.__name__) is value:
            return prefix + value.__name__
    return None


stored("schema")(Schema)
stored("column spec")(ColumnSpec)
stored("level")(Level)
stored("filter")(Filter)
stored("tabulator")(Tabulator)
stored("ledger")(Ledger)
stored("verdict")(Verdict)
