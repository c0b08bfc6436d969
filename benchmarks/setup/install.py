"""Install into clean environments outside the checkout, and run the command and the README's Python there.

python -m benchmarks.setup.install           # from a built wheel, and from the last commit by a git URL
python -m benchmarks.setup.install lowest    # the wheel, with the lowest versions that pyproject.toml allows
"""

import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

from benchmarks.common import ROOT

README = (ROOT / "README.md").read_text()


def call(*arguments, cwd):
    subprocess.run([*map(str, arguments)], cwd=cwd, check=True)


def wheel(folder):
    """Built from a copy, so that nothing left by an earlier build gets in."""
    shutil.copytree(
        ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "runs")
    )
    call(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", "source", cwd=folder)
    return next(folder.glob("dist/*.whl"))


def lowest(*extras):
    """Every dependency, and those of these extras, at the lowest version that is allowed."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = [
        *project["dependencies"],
        *(each for name in extras for each in project["optional-dependencies"][name]),
    ]
    return ["==".join(re.match(r"([\w\[\]-]+)>=([\d.]+)", each).groups()) for each in needs]


def check(requirements, folder):
    venv.create(folder / "env", with_pip=True)
    tools = folder / "env" / "bin"
    call(tools / "pip", "install", "-q", "--no-compile", *requirements, cwd=folder)
    call(sys.executable, ROOT / "examples/demo_data.py", "runs/demo.csv", cwd=folder)
    call(tools / "chisel-torch", "run", "--config", ROOT / "configs/demo.yaml", cwd=folder)
    call(tools / "chisel-torch", "apply", "runs/demo", "runs/planted.csv", "--out", "out.parquet", cwd=folder)
    call(tools / "python", "-c", "".join(re.findall(r"```python\n(.*?)```", README, re.DOTALL)), cwd=folder)


PINNED = ("-c", ROOT / "constraints.txt")
SOURCES = {
    "wheel": lambda folder: [*PINNED, wheel(folder)],
    "git": lambda folder: [*PINNED, f"git+{ROOT.as_uri()}"],
    "lowest": lambda folder: [wheel(folder), *lowest("files"), "pytest", "hypothesis"],
}
#: The tests that need no package beyond those.
TESTS = (
    "tests/files",
    "tests/cli/test_apply.py",
    "tests/storage/test_folders.py",
    "tests/storage/test_placing.py",
)

for name in sys.argv[1:] or ["wheel", "git"]:
    with tempfile.TemporaryDirectory() as scratch:
        check(SOURCES[name](Path(scratch)), Path(scratch))
        if name == "lowest":
            call(Path(scratch, "env/bin/pytest"), "-q", *TESTS, cwd=ROOT)
    print(f"Installed and ran: {name}", flush=True)
