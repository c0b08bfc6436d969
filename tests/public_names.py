"""The public names. `python tests/public_names.py` prints those that the manual shows, to pin a release."""

import dataclasses
import inspect
import json
import re
from pathlib import Path

import numpy as np

import chisel_torch as ct
from chisel_torch.cli.flags import build_parser
from chisel_torch.options import Run, Simulate


def parameters(function):
    """Each as ``name`` or ``name=default``, with ``*`` before those that are given by name only."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    listed = []
    for each in found:
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        if each.kind is each.KEYWORD_ONLY and "*" not in listed:
            listed.append("*")
        plain = isinstance(each.default, bool | int | float | str | tuple | None)
        default = "" if each.default is each.empty else f"={each.default!r}" if plain else "=..."
        listed.append(f"{stars}{each.name}{default}")
    return listed


def members(name, cls, instance=None):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("chisel_torch")]
    keys = {key for base in ours for key in vars(base)} | set(getattr(instance, "__dict__", ()))
    keys |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    values = {key: getattr(cls, key, None) for key in keys if not key.startswith("_")}
    return {
        f"{name}.{key}": parameters(value) if inspect.isroutine(value) else []
        for key, value in values.items()
    }


def handed_out():
    """Objects that users get from public calls, though their classes are not exported."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 2))
    study = ct.Study(x, np.sign(x[:, 0]) + rng.standard_normal(400))
    chiseler = ct.Chiseler(study)
    chiseler.reveal_random(10)
    result = ct.chisel(study, scorer=ct.scorers.BoxScorer(None), progress=False)
    return {
        "Study": study,
        "Chiseler": chiseler,
        "schema": study.schema,
        "rows": chiseler.revealed(),
        "batch": next(iter(chiseler.dataloader())),
        "finding": result.findings[0],
        "rule": result.region.rule,
        "condition": result.region.rule.conditions[0],
        "description": result.describe(),
    }


def flags():
    (commands,) = build_parser()._subparsers._group_actions
    return [
        f"chisel-torch {name} {flag}"
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings
    ]


def public_names():
    names = {}
    for package in (ct, ct.designs, ct.scorers, ct.strategies, ct.statistics, ct.simulation):
        for key in package.__all__:
            name, value = f"{package.__name__}.{key}".removeprefix("chisel_torch."), getattr(package, key)
            names[name] = parameters(value)
            names |= members(name, value) if inspect.isclass(value) else {}
    for name, value in handed_out().items():
        names |= members(name, type(value), value)
    settings = [
        f"{cls.__name__}Config.{field.alias or key}"
        for cls in (Run, Simulate)
        for key, field in cls.model_fields.items()
    ]
    return names | {name: [] for name in (*flags(), *settings)}


def shown_in_the_manual(names):
    """Those that the manual has in code or as an entry of its reference. A flag may be shown as its key."""
    root = Path(__file__).parent.parent
    text = "".join(page.read_text() for page in [root / "README.md", *root.glob("docs/**/*.md")])
    code = re.findall(r"```.*?```|`[^`]+`|^::: \S+", text, re.DOTALL | re.MULTILINE)
    words = set(re.findall(r"\w+", " ".join(code).replace("--", " ").replace("-", "_")))
    last_word = {name: re.split(r"\.| -+", name)[-1].replace("-", "_") for name in names}
    return {name: value for name, value in names.items() if last_word[name] in words}


if __name__ == "__main__":
    shown = shown_in_the_manual(public_names())
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(shown.items()))
    print("{\n" + ",\n".join(lines) + "\n}")
