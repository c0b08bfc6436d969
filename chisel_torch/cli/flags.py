"""The commands and their flags, made from the options."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from chisel_torch import options
from chisel_torch.version import __version__

#: For each command: its options, those that are given by position, and its purpose.
COMMANDS: dict[str, tuple[type[options.Options], list[str], str]] = {
    "check": (
        options.Run,
        ["data"],
        "show how a file is read, without looking for a subgroup or spending alpha",
    ),
    "run": (options.Run, ["data"], "look for a subgroup, and certify it"),
    "audit": (options.Audit, ["data"], "certify and name a slice on which a model's metric is worse"),
    "apply": (
        options.Apply,
        ["run", "data"],
        "add the column in_subgroup to a table, and any slice, topic and best_arm",
    ),
    "plan": (options.Plan, ["data"], "say how many rows a trial needs, by simulation on pilot data"),
    "simulate": (options.Simulate, [], "measure error, power and utility on scenarios with known truth"),
}
#: A plan simulates the default search, and saves no run.
_NOT_OF_A_PLAN = {
    *options.SearchOptions.model_fields,
    "examples",
    "checkpoint",
    "allow_pickle",
    "key",
    "table",
} - {"shape"}
_WITHOUT_FLAGS = {options.Plan: _NOT_OF_A_PLAN, options.Audit: options.NOT_OF_AN_AUDIT}


def parse(arguments: Sequence[str]) -> dict[str, Any]:
    """The command, and those flags that were given."""
    joined: list[str] = []
    for argument in arguments:
        # Argparse takes "-999,-1" and "-1e-3" for flags, unless they follow an equals sign.
        if joined and joined[-1] in ("--missing", "--real", "--cutoff") and re.match(r"-[\d.]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return vars(build_parser().parse_args(joined))


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="chisel-torch", description="Find for whom a treatment works, with a guarantee."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (model, by_position, purpose) in COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, description=purpose, argument_default=argparse.SUPPRESS, allow_abbrev=False
        )
        for key in by_position:
            command.add_argument(key, nargs="?", help=model.model_fields[key].description)
        if model is not options.Apply:
            command.add_argument("--config", help="A YAML file of these options. Flags override it.")
        if issubclass(model, options.Run):
            command.add_argument("--json", action="store_true", help="Print one JSON object and nothing else")
        for title, fields in groups_of(model).items():
            group = command.add_argument_group(title.lower())
            for key, field in fields.items():
                if flag_of(field) and key not in _WITHOUT_FLAGS.get(model, ()):
                    _add(group, key, field)
    return parser


def groups_of(model: type[options.Options]) -> dict[str, dict[str, FieldInfo]]:
    """Under the title of each class that declares some of these options, their fields by key."""
    declared = {
        str(each.__doc__): {
            field.alias or name: field
            for name, field in model.model_fields.items()
            if name in each.__annotations__
        }
        for each in model.__mro__
        if issubclass(each, options.Options) and each is not options.Options
    }
    return dict(
        sorted(
            ((title, fields) for title, fields in declared.items() if fields),
            key=lambda group: "outcome" not in group[1],
        )
    )


def flag_of(field: FieldInfo) -> options.Flag | None:
    """How the option is written on the command line, if it can be."""
    return next((each for each in field.metadata if isinstance(each, options.Flag)), None)


def _add(group: Any, key: str, field: FieldInfo) -> None:
    flag = flag_of(field) or options.Flag()
    name = key.replace("_", "-")
    usual = f" (default: {field.default})" if field.default and not field.is_required() else ""
    how: dict[str, Any] = {"metavar": flag.value, "action": _Once if flag.once else "store"}
    if field.annotation in (bool, bool | None):
        how = {"action": "store_true"}
    elif get_origin(field.annotation) is Literal:
        how = {"choices": get_args(field.annotation)}
    elif flag.value == "A,B":
        how |= {"action": "extend", "type": _codes if key == "missing" else _names}
    elif "list[" in str(field.annotation):
        how |= {"action": "append"}
    elif field.default is False:  # It may stand alone, or have a value.
        how |= {"nargs": "?", "const": True}
    either = group.add_mutually_exclusive_group() if flag.off else group
    either.add_argument(f"--{name}", help=f"{field.description}{usual}".replace("%", "%%"), **how)
    if flag.off:
        either.add_argument(f"--no-{name}", dest=key, action="store_false", help=flag.off)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _codes(text: str) -> list[str]:
    """In "bmi=-999,-99", both codes are for that column."""
    codes = []
    column = ""
    for code in _names(text):
        column = found[0] if (found := re.match(r"[^=<>!]+=", code)) else column
        codes.append(code if found else column + code)
    return codes


class _Once(argparse.Action):
    """A flag whose second value would silently replace the first, although both may be meant."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if vars(namespace).setdefault(self.dest, values) != values:
            parser.error(f"{option_string} is given twice, and takes one value. Join the two in one column.")
