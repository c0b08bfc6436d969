"""Runs the examples of a page. To write what they print into it: python tests/manual.py docs/PAGE.md"""

import contextlib
import io
import re
import runpy
import shlex
import sys
import tempfile
from pathlib import Path

from helpers import ROOT

from chisel_torch.cli.main import main

#: An example, and the output that the page shows after it.
EXAMPLE = re.compile(
    r"(?P<block>```(?P<language>python|console)\n(?P<code>.*?)```)(\n\n```text\n(?P<shown>.*?)```)?",
    re.DOTALL,
)


def script(name, *arguments):
    """Run a file of examples/, and give its variables."""
    saved = sys.argv
    sys.argv = [name, *arguments]
    try:
        return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    finally:
        sys.argv = saved


def outputs(text):
    """Each example of a page, with what it prints. They run in the working folder, and share their names."""
    script("demo_data.py", "runs/demo.csv")
    names = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text):
        code = example["code"].replace("\\\n", "")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if example["language"] == "python":
                exec(code, names)
            for line in re.findall(r"^\$ chisel-torch (.*)", code, re.MULTILINE):
                assert main(shlex.split(line.replace("configs/", f"{ROOT}/configs/"))) == 0
        yield example, re.sub(r" +\n", "\n", printed.getvalue())


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]]:
        text = page.read_text()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for example, printed in reversed(list(outputs(text))):
                shown = f"\n\n```text\n{printed}```" if printed else ""
                text = text[: example.start()] + example["block"] + shown + text[example.end() :]
        page.write_text(text)
