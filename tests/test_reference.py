"""The reference has every public name, and says what each argument means."""

import dataclasses
import inspect
import re

from helpers import ROOT
from public_names import handed_out

import chisel_torch as ct

PACKAGES = (ct, ct.designs, ct.scorers, ct.strategies, ct.statistics, ct.simulation)
EXPORTED = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
ENTRIES = re.findall(
    r"^::: (\S+)", "".join(page.read_text() for page in ROOT.glob("docs/api/*.md")), re.MULTILINE
)
#: Hooks whose meaning PyTorch or Lightning gives, and those that only storage calls.
NOT_OURS = {
    "forward",
    "training_step",
    "configure_optimizers",
    "extra_repr",
    "to_record",
    "from_record",
    "train",
}


def handed_out_classes():
    classes = {type(value) for value in handed_out().values()} - set(EXPORTED.values())
    return {f"{cls.__module__}.{cls.__name__}": cls for cls in classes}


def callables():
    for name, value in (EXPORTED | handed_out_classes()).items():
        if name in EXPORTED or dataclasses.is_dataclass(value):
            yield name, value
        for key in vars(value) if inspect.isclass(value) else ():
            inherited, member = any(key in vars(base) for base in value.__mro__[1:]), getattr(value, key)
            is_method = inspect.isroutine(member) and getattr(member, "__name__", None) == key
            if is_method and not (key.startswith("_") or inherited or key in NOT_OURS):
                yield f"{name}.{key}", member


def undocumented(value):
    """The arguments that have no entry and are not named in the text; or the docstring, if there is none."""
    owners = (
        [each for each in value.__mro__ if each.__module__.startswith("chisel")]
        if inspect.isclass(value)
        else [value]
    )
    text = "\n".join(each.__doc__ or "" for each in owners)
    if not text or text.startswith(f"{value.__name__}("):
        return ["a docstring"]
    own_init = not inspect.isclass(value) or any(
        "__init__" in vars(each) or "_fields" in vars(each) for each in owners
    )
    names = [name for name in inspect.signature(value).parameters if name != "self"] if own_init else []
    return [name for name in names if not re.search(rf"``{name}``|^ +\**{name}: ", text, re.MULTILINE)]


def test_every_public_name_has_an_entry():
    assert sorted(set(EXPORTED | handed_out_classes()) - set(ENTRIES)) == []


def test_every_argument_is_explained():
    assert {name: missing for name, value in callables() if (missing := undocumented(value))} == {}
