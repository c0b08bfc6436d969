import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import frame_study, run, trial, trial_frame

import chisel_torch as ct
from chisel_torch.results.wording import detectable

NASTY = "<script>document.title=1</script> $100 - $\\bad"


@pytest.fixture(scope="module")
def result():
    frame = trial_frame(2000).replace({"north": NASTY})
    return run(frame_study(frame), 0.3, shape="box")


def test_users_text_stays_text(result, tmp_path):
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and result.study.fingerprint in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    figure = result.plot()
    figure.savefig(tmp_path / "plot.png")
    assert "$100" in figure.axes[0].get_title("left")
    with pytest.raises(ct.InputError, match="exists"):
        result.report(tmp_path / "report.html")


def test_a_loaded_run_that_certified_nothing_has_a_report(tmp_path):
    run(trial(), 9.0).save(tmp_path / "run")
    ct.load(tmp_path / "run").report(tmp_path / "report.html")
    assert "not evidence of no effect" in (tmp_path / "report.html").read_text()


def test_the_report_fits_a_wide_and_a_narrow_browser(result, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser and not os.environ.get("CI"):
        pytest.skip("No Chromium on the PATH.")
    result.report(tmp_path / "report.html")
    frames = "".join(
        f'<iframe src="report.html" width="{width}" height="600"></iframe>' for width in (340, 1200)
    )
    measure = """onload = () => {
        const pages = [...document.querySelectorAll("iframe")].map(frame => frame.contentDocument);
        const fits = root => root.scrollWidth <= root.clientWidth;
        const facts = page => [fits(page.documentElement), page.images[0].naturalWidth > 0, page.title];
        document.body.textContent = pages.map(facts).join("|")}"""
    (tmp_path / "frames.html").write_text(f"<body>{frames}<script>{measure}</script>")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-sync --disable-component-update --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    arguments = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path}/profile",
        (tmp_path / "frames.html").as_uri(),
    ]
    shown = subprocess.run(arguments, capture_output=True, text=True, timeout=120).stdout
    assert shown.count("true,true,Subgroup report: cured") == 2


def text_of(result, tmp_path, **options):
    result.report(tmp_path / "page.html", overwrite=True, **options)
    return re.sub(
        r"\s+",
        " ",
        re.sub(r"<style>.*?</style>|<[^>]*>", " ", (tmp_path / "page.html").read_text(), flags=re.S),
    )


@pytest.mark.long
def test_a_free_region_gets_a_plain_rule_with_its_true_agreement(tmp_path):
    frame = trial_frame(2000)
    result = run(frame_study(frame))
    near = result.describe().approximation
    meets, inside = (
        np.all([each.admits(frame) for each in near.rule.conditions], axis=0),
        result.region.contains(frame),
    )
    assert set(near.rule.columns) == {"age", "site"} and near.agreement == pytest.approx(
        (meets == inside).mean()
    )
    assert (near.covered, near.precision) == pytest.approx((meets[inside].mean(), inside[meets].mean()))
    text = text_of(result, tmp_path)
    assert text.index("Certified:") < text.index("Roughly, and not certified") < text.index("The chance of")


def test_the_covariates_are_ranked_by_their_whole_distribution_and_weighted():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"noise": rng.standard_normal(1500), "dose": rng.uniform(-1, 1, 1500)})
    weights = np.where(x["noise"] > 0, 5.0, 1.0)
    result = run(ct.Study(x, 0.5 - x["dose"].abs() + 0.2 * rng.standard_normal(1500), weights=weights))
    description, inside = result.describe(), result.region.contains(x)
    assert description.profiles[0].name == "dose"
    shown = description.differences.set_index("covariate").loc["noise", "inside"]
    assert float(shown) == pytest.approx(np.average(x["noise"][inside], weights=weights[inside]), abs=1e-3)


def test_sample_texts_are_left_out_unless_asked_for_and_then_called_rows_of_data(tmp_path):
    texts = [f"{'good' if k % 2 else 'bad'} <b>film</b> {k}" for k in range(200)]
    study = ct.Study(texts, np.arange(200) % 2 - 0.6 + np.random.default_rng(0).normal(0, 0.1, 200))
    result = run(study, scorer=lambda batch: np.array([("good" in text) - 0.6 for text in batch]))
    text = text_of(result, tmp_path, examples=True)
    assert "are rows of the data" in text and "good &lt;b&gt;film" in text
    assert "&lt;b&gt;film" not in text_of(result, tmp_path)
    assert "&lt;b&gt;" in result.describe()._repr_html_()


def test_where_nothing_is_certified_the_report_says_what_could_have_been(tmp_path):
    rng = np.random.default_rng(0)
    result = run(
        ct.Study(rng.standard_normal((1600, 2)), rng.standard_normal(1600), rng.integers(2, size=1600), 0.5),
        0.2,
    )
    assert result.settings["standard_error"] == pytest.approx(2 / 40, rel=0.15)
    assert detectable(result, 0.25, known=True) == pytest.approx(
        2.4865 * 2 * result.settings["standard_error"], rel=1e-3
    )
    assert "How large an effect this study could have found" in text_of(result, tmp_path)


def test_notebooks_get_html_with_users_text_as_text(result):
    frame = trial_frame(300).rename(columns={"age": NASTY})
    for shown in (frame_study(frame), result, result.describe()):
        assert "<script" not in shown._repr_html_() and "&lt;script&gt;" in shown._repr_html_()


def test_a_live_chiseler_shows_nothing_that_is_masked():
    shown = []
    for seed in range(2):
        chiseler = ct.Chiseler(trial(seed=seed), 5.0, test="normal")
        chiseler.reveal_random(100)
        chiseler.nominate(0.01)
        chiseler.test(0.01)
        shown.append(chiseler._repr_html_())
    assert shown[0] == shown[1] and "500 of 600" in shown[0]
