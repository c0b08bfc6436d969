import os
import re
import shutil
import subprocess

import pytest
from helpers import frame_study, run, trial, trial_frame

import chisel_torch as ct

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
