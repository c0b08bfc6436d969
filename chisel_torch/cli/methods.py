"""Scorers, strategies and tests from their names in a config."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from chisel_torch import scorers, statistics, strategies
from chisel_torch.errors import ChiselError, InputError
from chisel_torch.options import Method, Part
from chisel_torch.statistics.choose import TESTS

_STRATEGIES = {
    "searches": strategies.Searches,
    "slices": strategies.Slices,
    "adaptive": strategies.Adaptive,
    "together": strategies.Together,
    "paper": strategies.Paper,
    "data-splitting": strategies.DataSplitting,
    "simultaneous-splitting": strategies.SimultaneousSplitting,
    "global-test": strategies.GlobalTest,
    "bonferroni": strategies.Bonferroni,
    "cross-screening": strategies.CrossScreening,
    "closed-testing": strategies.ClosedTesting,
    "intervals": strategies.Intervals,
}
#: The paper's learners, and boosting: each one's module, class and arguments in scikit-learn.
_ESTIMATORS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "linear": ("linear_model", "LinearRegression", {}),
    "lasso": ("linear_model", "LassoCV", {}),
    "ridge": ("linear_model", "RidgeCV", {"alphas": np.logspace(-5, 5, 20).tolist()}),
    "logistic": ("linear_model", "LogisticRegression", {}),
    "forest": ("ensemble", "RandomForestRegressor", {}),
    "forest-classifier": ("ensemble", "RandomForestClassifier", {}),
    "boosting": ("ensemble", "HistGradientBoostingRegressor", {}),
    "mlp": ("neural_network", "MLPRegressor", {}),
}
_HEADS = {"direct": "Direct", "t": "TLearner", "tarnet": "TARNet", "r": "RLearner", "dr": "DRLearner"}
_ESTIMANDS = {"mean": statistics.mean_interval, "median": statistics.median_interval}


def split_name(part: Part) -> tuple[str, dict[str, Any]]:
    """The name and the options of a part that is given as a name, or as a mapping with one."""
    options = {"name": part} if isinstance(part, str) else dict(part)
    if not isinstance(options.get("name"), str):
        raise InputError(f"{part} needs the key 'name'.")
    return options.pop("name"), options


def _choose(table: Mapping[str, Any], name: Any, what: str) -> Any:
    if not isinstance(name, str) or name not in table:
        raise InputError(f"There is no {what} {name!r}. Choose from {', '.join(table)}.")
    return table[name]


def _make(factory: Callable[..., Any], options: dict[str, Any], what: str) -> Any:
    """Call a factory, with plain settings checked against a dataclass's types."""
    fields: dict[str, Any] = (
        {each.name: each.type for each in dataclasses.fields(factory)}
        if dataclasses.is_dataclass(factory)
        else {}
    )
    checked = {}
    for key, value in options.items():
        if fields and key not in fields:
            raise InputError(f"The {what} has no setting {key!r}. Its settings are {', '.join(fields)}.")
        plain = fields.get(key) in (int, float, bool, str, int | None, tuple[float, ...], tuple[str, ...])
        try:
            checked[key] = TypeAdapter(fields[key]).validate_python(value) if plain else value
        except ValidationError as error:
            raise InputError(f"The {what}'s setting {key!r} is wrong: {error.errors()[0]['msg']}.") from None
    try:
        return factory(**checked)
    except ChiselError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"The settings of the {what} are wrong: {error}.") from None


def _estimator(name: str, **options: Any) -> Any:
    module, cls, defaults = _choose(_ESTIMATORS, name, "estimator")
    return getattr(import_module(f"sklearn.{module}"), cls)(**(defaults | options))


def _estimator_scorer(name: str, target: str = "centred", **options: Any) -> scorers.Scorer:
    return scorers.EstimatorScorer(_estimator(name, **options), target)


def _encoder(parts: list[Part] | None) -> Any:
    """None, one encoder, or a list of several."""
    encoders = [
        _make(scorers.Encoder, {"name": name, **options}, "encoder")
        for name, options in map(split_name, parts or ())
    ]
    return encoders if len(encoders) > 1 else next(iter(encoders), None)


def _neural(
    hardware: scorers.Hardware, head: str = "r", backbone: Part = "mlp", lr: float = 3e-3, **options: Any
) -> Any:
    name, settings = split_name(backbone)
    rates = {"lr": lr}
    if name in ("mlp", "cnn"):
        network: Any = (scorers.mlp if name == "mlp" else scorers.small_cnn)(**settings)
    else:
        rates["backbone_lr"] = float(settings.pop("lr", 5e-5))
        network = scorers.FineTuned(name, **settings)
    module = getattr(scorers, _choose(_HEADS, head, "head"))(network, **rates)
    return _make(scorers.NeuralScorer, {"module": module, "hardware": hardware, **options}, "scorer")


def build_strategy(part: Part, **overrides: Any) -> Any:
    """The strategy that a config names."""
    name, options = split_name(part)
    if name == "searches" and "base" in options:
        options["base"] = build_strategy(options["base"])
    elif "base" in options:
        options["base"] = _make(
            strategies.Paper,
            options["base"] if isinstance(options["base"], dict) else {"base": 0},
            "base strategy",
        )
    if "estimand" in options:
        options["estimand"] = _choose(_ESTIMANDS, options["estimand"], "estimand")
    if "prior" in options:
        options["prior"] = strategies.ByColumn(options["prior"])
    if isinstance(options.get("then_by"), list):
        options["then_by"] = tuple(map(strategies.ByColumn, options["then_by"]))
    return _make(_choose(_STRATEGIES, name, "strategy"), options | overrides, "strategy")


def build_test(part: Part) -> Any:
    """The test that a config names: its name, or an instance if it has options."""
    name, options = split_name(part)
    if not options:
        return name
    test = _choose(TESTS, name, "test with settings")
    return _make(type(test), dataclasses.asdict(test) | options, "test")


def _with_searches(strategy: Any, count: int | str | None, jobs: int | None) -> Any:
    """The strategy, with the flags --searches and --jobs applied."""
    if count is not None:
        if not isinstance(strategy, strategies.Searches):
            strategy = strategies.Searches(base=strategy)
        strategy = dataclasses.replace(strategy, count=count)
    if jobs is None:
        return strategy
    if "jobs" not in {each.name for each in dataclasses.fields(strategy)}:
        raise InputError("--jobs runs several searches at once, and this strategy is one. Leave it out.")
    return dataclasses.replace(strategy, jobs=jobs)


def _named_slices(
    config: Method, teacher: Any, hardware: scorers.Hardware, encoders: list[scorers.Encoder]
) -> scorers.Scorer:
    """The scorer for the flag --topics or --concepts."""
    if config.topics and config.concepts is not None:
        raise InputError("A rule is on topics or on concepts. Give one of --topics and --concepts.")
    if config.shape == "points":
        raise InputError("--topics and --concepts give a list, and no points. Leave out --shape points.")
    if len(encoders) > 1 or any(isinstance(each, list) for each in encoders):
        raise InputError("--topics and --concepts take one encoder. Name that of the texts or of the images.")
    shared: dict[str, Any] = {
        "encoder": encoders[0] if encoders else None,
        "teacher": teacher,
        "max_columns": config.max_columns,
        "hardware": hardware,
    }
    if config.concepts is not None:
        return scorers.Concepts(config.concepts, **shared)
    return scorers.Topics(
        None if config.topics is True else config.topics, embeddings=config.embeddings, **shared
    )


def build_method(config: Method, jobs: int | None = None) -> dict[str, Any]:
    """Arguments for ``chisel``, whose searches run ``jobs`` at a time."""
    devices = config.hardware.get("devices")
    hardware = _make(
        scorers.Hardware,
        config.hardware | ({"devices": tuple(devices)} if isinstance(devices, list) else {}),
        "hardware",
    )
    encoders = {
        "text_encoder": _encoder(config.text_encoder),
        "image_encoder": _encoder(config.image_encoder),
    }
    name, options = split_name(config.scorer)
    factories = {
        "default": lambda **given: _make(
            scorers.DefaultScorer, {"hardware": hardware, **encoders, **given}, "scorer"
        ),
        "neural": partial(_neural, hardware),
        "quick": scorers.QuickScorer,
        "outcome": lambda: None,
        **{key: partial(_estimator_scorer, key) for key in _ESTIMATORS},
    }
    if name != "default" and any(encoders.values()):
        raise InputError(
            f"An encoder is a setting of the default scorer, not of {name!r}. Leave one of them out."
        )
    scorer = _make(_choose(factories, name, "scorer"), options, "scorer")
    if config.embeddings and not config.topics:
        raise InputError("--embeddings is for a rule on topics. Add --topics.")
    if config.topics or config.concepts is not None:
        scorer = _named_slices(config, scorer, hardware, list(filter(None, encoders.values())))
    elif config.shape == "box":
        scorer = scorers.BoxScorer(scorer, config.max_columns)
    elif config.shape == "points":
        limit = {"max_columns": config.max_columns} if "max_columns" in config.model_fields_set else {}
        scorer = _make(scorers.PointsScorer, {"teacher": scorer, **limit}, "points score")
    elif scorer is None or "max_columns" in config.model_fields_set:
        raise InputError("The scorer 'outcome' and max_columns are for boxes. Add --shape box.")
    method = {"alpha": config.alpha, "direction": config.direction, "test": build_test(config.test)}
    strategy = build_strategy(config.strategy)
    if config.slices is not None:
        if strategy != strategies.Searches() or config.searches is not None:
            raise InputError("--slices has searches of its own. Leave out --searches and any strategy.")
        strategy = strategies.Slices(config.slices)
    strategy = _with_searches(strategy, config.searches, jobs)
    method |= {"scorer": scorer, "strategy": strategy}
    if config.versus != "cutoff":
        method["versus"] = config.versus
    if config.max_share != 1:
        method["max_share"] = config.max_share
    if config.tested_outcome is not None:
        name, options = split_name(config.tested_outcome)
        method["outcome"] = (
            _make(partial(_estimator, name), options, "tested outcome") if name in _ESTIMATORS else name
        )
    return method
