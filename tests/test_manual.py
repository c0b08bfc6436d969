"""The code in the README, the docs and the examples runs."""

import re
import runpy
import shlex
import sys

import pytest
from helpers import ROOT

from chisel_torch.cli.config import RunConfig
from chisel_torch.cli.main import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def script(name, *arguments):
    saved, sys.argv = sys.argv, [name, *arguments]
    try:
        return runpy.run_path(str(ROOT / "examples" / name))
    finally:
        sys.argv = saved


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_each_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script("demo_data.py", "runs/demo.csv")
    text, names = page.read_text().replace("\\\n", ""), {"__name__": "__main__"}
    for language, code in re.findall(r"```(python|console)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^\$ chisel-torch (.*)", code, re.MULTILINE):
            assert main(shlex.split(line.replace("configs/", f"{ROOT}/configs/"))) == 0
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("interactive.py", ()), ("own_module.py", ()), ("images.py", ("60",)), ("text.py", ("60",))],
)
def test_each_example_runs(name, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = script(name, *arguments)["result"]
    assert result.settings["n_rows"] == 60 if arguments else result.certified


def test_the_demo_certifies_a_rule(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script("demo_data.py", "runs/demo.csv")
    assert main(["run", "--config", str(ROOT / "configs/demo.yaml")]) == 0
    assert '"column"' in (tmp_path / "runs/demo/rule.json").read_text()


def test_the_reference_names_every_setting():
    text = (ROOT / "docs/reference.md").read_text()
    assert [name for name in RunConfig.model_fields if f"`{name}`" not in text] == []
