"""What the import rules in pyproject.toml cannot check."""

import ast
from graphlib import CycleError, TopologicalSorter

import grimp
import pytest
from helpers import ROOT

SOURCES = sorted((ROOT / "chisel_torch").rglob("*.py"))
#: These ask an object of another library what it has, which that library offers no type for.
ADAPTERS = {"lightning.py", "pretrained.py", "precision.py", "estimators.py"}


def nodes(kind):
    return [
        (path, node)
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if type(node) is kind
    ]


def test_no_modules_import_each_other_even_late_or_for_types():
    graph = grimp.build_graph("chisel_torch", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    # The package's own file imports nothing until a name is asked for.
    imports["chisel_torch"] = set()
    TopologicalSorter(imports).prepare()
    imports["chisel_torch.errors"] = {"chisel_torch.core.chiseler"}
    with pytest.raises(CycleError):
        TopologicalSorter(imports).prepare()


def test_no_private_name_is_imported():
    found = [
        f"{path.name}: {each.name}"
        for path, node in nodes(ast.ImportFrom)
        for each in node.names
        if each.name.startswith("_") and not each.name.startswith("__")
    ]
    assert found == []


def test_only_adapters_probe_for_attributes():
    probing = {
        path.name
        for path, node in nodes(ast.Call)
        if (ast.unparse(node.func), len(node.args)) in (("hasattr", 2), ("getattr", 3))
    }
    assert probing == ADAPTERS


def test_every_new_tensor_names_its_device():
    """Otherwise ``torch.set_default_device`` decides where it lies."""
    makers = [
        "tensor",
        "as_tensor",
        "zeros",
        "ones",
        "full",
        "empty",
        "eye",
        "arange",
        "linspace",
        "rand",
        "randn",
    ]
    found = [
        f"{path.name}:{node.lineno}"
        for path, node in nodes(ast.Call)
        if ast.unparse(node.func) in [f"torch.{each}" for each in makers]
        and "device" not in [each.arg for each in node.keywords]
    ]
    assert found == []
