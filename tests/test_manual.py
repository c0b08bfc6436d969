"""The code in the README, the docs and the examples runs."""

import json
import re
import runpy
import shlex
import sys

import pytest
from helpers import ROOT, run

from chisel_torch.cli.config import RunConfig, settle
from chisel_torch.cli.main import main
from chisel_torch.cli.studies import load_study

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def script(name, *arguments):
    saved, sys.argv = sys.argv, [name, *arguments]
    try:
        return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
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
    [
        ("interactive.py", ()),
        ("own_module.py", ()),
        ("images.py", ("60",)),
        ("text.py", ("60",)),
        ("audit.py", ("60",)),
    ],
)
def test_each_example_runs(name, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = script(name, *arguments)["result"]
    assert result.settings["n_rows"] == 60 if arguments else result.certified


def test_the_script_for_a_gpu_runs_on_a_cpu_and_logs_its_losses(tmp_path):
    result = script("train_gpu.py", "--rows", "400", "--out", str(tmp_path))["result"]
    assert result.certified
    assert "training_loss" in (tmp_path / "logs/version_0/metrics.csv").read_text()


def test_the_demo_certifies_a_proper_subgroup_on_most_seeds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    script("demo_data.py", "runs/demo.csv")
    demo = ["run", "--config", str(ROOT / "configs/demo.yaml")]
    assert main(demo) == 0 and "age" in (tmp_path / "runs/demo/rule.json").read_text()
    script("demo_truth.py", "runs/planted.csv", "runs/demo")
    assert "The true effect in that subgroup" in capsys.readouterr().out
    config = settle(RunConfig, {"config": demo[2]})
    study = load_study(config)[0]
    shares = [run(study, config.cutoff, shape=config.shape, seed=seed).share for seed in range(20)]
    assert sum(0.1 <= share <= 0.85 for share in shares) >= 16


def test_the_notebook_is_stored_without_outputs():
    cells = json.loads((ROOT / "examples/tutorial.ipynb").read_text())["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert code and not any(cell["outputs"] or cell["execution_count"] for cell in code)


def test_the_reference_names_every_setting():
    text = (ROOT / "docs/reference.md").read_text()
    assert [name for name in RunConfig.model_fields if f"`{name}`" not in text] == []
