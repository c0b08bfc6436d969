"""The code in the README, the docs and the examples runs."""

import inspect
import json
import re

import pytest
from helpers import ROOT, run
from manual import outputs, script, with_option_tables

import chisel_torch as ct
from chisel_torch.cli.config import settle
from chisel_torch.cli.main import main
from chisel_torch.cli.studies import load_study
from chisel_torch.options import Run, StudyOptions

PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "benchmarks/README.md",
    *sorted(ROOT.glob("docs/*.md")),
]

#: Another processor may round differently, and so move a number by this share, or by one in its last place.
TOLERANCE = 0.05
NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?)")


def is_alike(shown, printed):
    """Whether two outputs have the same words, and nearly the same numbers."""
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    return ours[::2] == theirs[::2] and all(map(is_near, ours[1::2], theirs[1::2]))


def is_near(shown, printed):
    decimals = len(shown.partition(".")[2])
    last_place = 1.01 * 10**-decimals if decimals else 0
    shown, printed = (float(each.replace(",", "")) for each in (shown, printed))
    return shown == pytest.approx(printed, rel=TOLERANCE, abs=last_place)


def test_outputs_are_alike_only_with_the_same_words_and_nearly_the_same_numbers():
    verdict = "Certified: above 0.5 where age >= 40, in 1,200 rows."
    assert is_alike(verdict, "Certified: above 0.51 where age >= 40,  in 1,190 rows.")
    for old, new in (("above", "below"), ("0.5", "-0.5"), ("age", "sex"), ("40", "50"), (verdict, "")):
        assert not is_alike(verdict, verdict.replace(old, new))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_each_page_shows_what_it_prints_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    for example, printed in outputs(text):
        assert is_alike(example["shown"] or "", printed), f"{example['code']}printed:\n{printed}"
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_each_message_under_troubleshooting_is_one_that_is_given():
    files = (ROOT / "chisel_torch").rglob("*.py")
    source = re.sub(r'"\s+f?"', "", "".join(path.read_text() for path in files))
    quoted = re.findall(r'^\| "(.*?)" \|', (ROOT / "docs/troubleshooting.md").read_text(), re.MULTILINE)
    assert quoted and [words for words in quoted if words not in source] == []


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
@pytest.mark.long("images", "text", "own_module")
def test_each_example_runs(name, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = script(name, *arguments)["result"]
    assert result.settings["n_rows"] == 60 if arguments else result.certified


def test_the_script_for_a_gpu_runs_on_a_cpu_and_logs_its_losses(tmp_path):
    result = script("train_gpu.py", "--rows", "400", "--out", str(tmp_path))["result"]
    assert result.certified
    assert "training_loss" in (tmp_path / "logs/version_0/metrics.csv").read_text()


@pytest.mark.long
def test_the_demo_certifies_a_proper_subgroup_on_most_seeds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    script("demo_data.py", "runs/demo.csv")
    demo = ["run", "--config", str(ROOT / "configs/demo.yaml")]
    assert main(demo) == 0 and "age" in (tmp_path / "runs/demo/rule.json").read_text()
    script("demo_truth.py", "runs/planted.csv", "runs/demo")
    assert "The true effect in that subgroup" in capsys.readouterr().out
    config = settle(Run, {"config": demo[2]})
    study = load_study(config)[0]
    shares = [run(study, config.cutoff, shape=config.shape, seed=seed).share for seed in (1, 2, 3)]
    assert sum(0.1 <= share <= 0.85 for share in shares) >= 2


def cells_of_the_notebook():
    cells = json.loads((ROOT / "examples/tutorial.ipynb").read_text())["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def test_the_notebook_is_stored_without_outputs():
    code = cells_of_the_notebook()
    assert code and not any(cell["outputs"] or cell["execution_count"] for cell in code)


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.long
def test_a_short_form_of_the_notebook_runs(monkeypatch):
    """`make notebook` runs all of it, in a kernel."""
    monkeypatch.setenv("TUTORIAL_ROWS", "100")
    names = {}
    for cell in cells_of_the_notebook():
        exec("".join(cell["source"]), names)
    assert names["result"].certified and len(names["inside"]) == len(names["images"]) - 100


def test_the_reference_has_the_options_as_their_model_does():
    text = (ROOT / "docs/reference.md").read_text()
    assert with_option_tables(text) == text and "| `outcome` | The column of outcomes" in text


def test_from_frame_takes_the_options_of_a_study_with_their_defaults():
    parameters = dict(inspect.signature(ct.Study.from_frame).parameters)
    del parameters["frame"], parameters["outcome"], parameters["key"]  # The last is an option of run alone.
    defaults = {name: field.default for name, field in StudyOptions.model_fields.items() if name != "outcome"}
    assert {name: [] if each.default == () else each.default for name, each in parameters.items()} == defaults
