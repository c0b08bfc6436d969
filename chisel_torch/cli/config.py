"""YAML configs. A key that is unknown, or given twice, is an error."""

import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, TypeVar

import yaml
from pydantic import AliasChoices, BaseModel, ConfigDict, Field, StrictBool, ValidationError, field_validator

from chisel_torch import limits
from chisel_torch.errors import InputError

#: A name, or a mapping with the key "name" and that thing's arguments.
Part = str | dict[str, Any]


class Strict(BaseModel):
    """Settings among which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


class FileConfig(Strict):
    """How to read a table's file."""

    missing: list[str] = []
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    dayfirst: bool | None = None
    header_row: int | None = None
    sheet: str | None = None
    no_header: bool = False

    @field_validator(
        "missing",
        "treated",
        "control",
        "covariates",
        "exclude",
        "after_treatment",
        "real",
        "outcome_level",
        "categorical",
        "concepts",
        "describe_by",
        "text_column",
        "image_column",
        "where",
        "adjust",
        "guardrail",
        mode="before",
        check_fields=False,
    )
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        if isinstance(value, dict):  # Missing codes, by column.
            by_column = {name: each if isinstance(each, list) else [each] for name, each in value.items()}
            return [f"{name}={code}" for name, codes in by_column.items() for code in codes]
        values = value if value is None or isinstance(value, list) else [value]
        return values and [str(item) if isinstance(item, bool) else item for item in values]


class MethodConfig(Strict):
    """The settings of the search and of its tests."""

    alpha: float = 0.05
    direction: Literal["above", "below"] = "above"
    test: Part = "auto"
    tested_outcome: Part | None = None
    shape: Literal["free", "box"] = "free"
    max_columns: int | None = 3
    scorer: Part = "default"
    strategy: Part = "searches"
    searches: int | Literal["auto"] | None = None
    slices: int | None = None
    topics: StrictBool | int = False
    concepts: list[str] | None = None
    text_encoder: Part | None = None
    image_encoder: Part | None = None
    hardware: dict[str, Any] = {}


class RunConfig(FileConfig, MethodConfig):
    """All settings of the commands run and check."""

    data: str
    outcome: str
    treatment: str | None = None
    treated: list[str] | None = None
    control: list[str] | None = None
    propensity: float | str | dict[str, float] | None = Field(None, union_mode="left_to_right")
    covariates: list[str] | None = None
    exclude: list[str] = []
    after_treatment: list[str] = []
    real: list[float] = []
    categorical: list[str] = []
    describe_by: list[str] = []
    text_column: list[str] = []
    image_column: list[str] = []
    strata: str | None = None
    cluster: list[str] | Literal[False] | None = None
    missing_outcome: Literal["refuse", "drop", "worst"] = "refuse"
    outcome_level: list[str] | None = None
    where: list[str] = []
    weights: str | None = None
    event: str | Literal[False] | None = None
    event_level: str | None = None
    horizon: float | None = None
    measure: Literal["survival", "rmst"] = "survival"
    choose_arm: bool = False
    scale: Literal["difference", "relative"] = "difference"
    cap: float | None = None
    within_clusters: bool = False
    adjust: list[str] = []
    guardrail: list[str] = Field([], validation_alias=AliasChoices("guardrail", "guardrails"))
    examples: bool = False
    cutoff: float = 0.0
    seed: int = 0
    jobs: int | None = None
    checkpoint: str | None = None
    out: str | None = None
    overwrite: bool = False
    allow_pickle: bool = False

    @field_validator("event_level", mode="before")
    @classmethod
    def _as_label(cls, value: Any) -> Any:
        """YAML reads Yes as true."""
        return str(value) if isinstance(value, bool) else value

    @field_validator("cluster", mode="before")
    @classmethod
    def _as_names(cls, value: Any) -> Any:
        return value if value is None or value is False or isinstance(value, list) else [value]

    @field_validator("propensity", mode="before")
    @classmethod
    def _by_arm(cls, value: Any) -> Any:
        """On the command line, each arm's chance is written as A=0.5,B=0.25,C=0.25."""
        pair = r"(.+?)=\s*([\d.]+)\s*(?:,|$)"
        if isinstance(value, str) and "=" in value and not re.sub(pair, "", value):
            return {arm.strip(): chance for arm, chance in re.findall(pair, value)}
        return {str(arm): chance for arm, chance in value.items()} if isinstance(value, dict) else value


class PlanConfig(RunConfig):
    """All settings of the command plan."""

    effect: float
    share: float
    power: float = 0.8
    runs: int = 80


class SimulatedMethod(MethodConfig):
    """One method of a simulation."""

    oracle: bool = False
    #: Repeat the method at each of these first splits.
    splits: list[float] = []


class SimulateConfig(Strict):
    """All settings of the command simulate."""

    scenarios: list[Part]
    methods: dict[str, SimulatedMethod] = {"default": SimulatedMethod()}
    runs: int = 200
    seed: int = 0
    jobs: int = 1
    backend: str = "loky"
    out: str | None = None


Config = TypeVar("Config", bound=BaseModel)


def settle(model: type[Config], flags: dict[str, Any]) -> Config:
    """The config file that ``flags`` name, overridden by the other flags."""
    path = flags.pop("config", None)
    try:
        return model.model_validate((_read(Path(path)) if path else {}) | flags)
    except ValidationError as error:
        raise InputError(
            " ".join(dict.fromkeys(_explain(model, fault) for fault in error.errors()[:5]))
        ) from None


def _explain(model: type[BaseModel], fault: Any) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        known = [*model.model_fields, *SimulatedMethod.model_fields]
        close = get_close_matches(str(fault["loc"][-1]), known, 1)
        return f"The config key {key!r} is unknown." + (f" Did you mean {close[0]!r}?" if close else "")
    if fault["type"] == "missing":
        return f"The setting {key!r} is required: give it on the command line or in the config."
    return f"The setting {key!r} is wrong: {fault['msg']}."


class _Loader(yaml.SafeLoader):
    """Reads YAML safely, and refuses a key that is given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value if isinstance(key.value, str)]
        if len(set(keys)) < len(keys):
            raise InputError(f"The config key {max(keys, key=keys.count)!r} is given twice. Keep one.")
        return super().construct_mapping(node, deep)


def _read(path: Path) -> dict[str, Any]:
    """A config file's settings. One that is too large or too deep is refused before it is built."""
    if path.stat().st_size > limits.CONFIG_BYTES:
        raise InputError(f"The config {path} is over the limit of {limits.CONFIG_BYTES:,} bytes.")
    content = path.read_bytes()
    depth = 0
    try:
        for event in yaml.parse(content, _Loader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > limits.CONFIG_DEPTH:
                raise InputError(
                    f"The config {path} is nested past the limit of {limits.CONFIG_DEPTH} levels."
                )
            if isinstance(event, yaml.AliasEvent):
                raise InputError(
                    f"The config {path} uses the alias *{event.anchor}, which can expand without limit. "
                    "Write it out."
                )
        settings = yaml.load(content, _Loader) or {}
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"The config {path} is not valid YAML in UTF-8: {error}") from None
    if not isinstance(settings, dict):
        raise InputError(f"The config {path} must be lines of 'key: value'.")
    return settings
