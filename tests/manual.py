"""Runs the examples of a page. To write what they print into it: python tests/manual.py docs/PAGE.md"""

import contextlib
import io
import re
import runpy
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Literal, get_args, get_origin

from helpers import ROOT, SHARED

from chisel_torch.cli.flags import flag_of, groups_of
from chisel_torch.cli.main import main
from chisel_torch.options import Audit, Plan, Run, Simulate

OPTIONS = re.compile(r"(<!-- options -->\n).*?(<!-- end -->)", re.DOTALL)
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
    script("eval_log.py", "runs/log.jsonl")
    script("experiment_data.py", "runs/experiment")
    names = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text):
        code = example["code"].replace("\\\n", "")
        if "$CHISEL_SHARED" in code and not SHARED.is_dir():
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if example["language"] == "python":
                exec(code, names)
            for line in re.findall(r"^\$ chisel-torch (.*)", code, re.MULTILINE):
                assert main(shlex.split(line.replace("$CHISEL_SHARED", str(SHARED)))) == 0
        yield example, re.sub(r" +\n", "\n", printed.getvalue())


def option_tables():
    """The reference's tables of options, from their model."""
    groups = groups_of(Run) | {"The plan": groups_of(Plan)["The plan"]}
    groups |= {"The audit": groups_of(Audit)["The audit"]} | groups_of(Simulate)
    for title, fields in groups.items():
        yield f"| {title} | Meaning | Default |\n|---|---|---|"
        for key, field in fields.items():
            if field.default == "":  # The command fills it in.
                continue
            flag = flag_of(field)
            notes = [field.description.rstrip(".")]
            if get_origin(field.annotation) is Literal:
                notes.append("It is " + " or ".join(f"`{each}`" for each in get_args(field.annotation)))
            notes += [] if flag or key == "data" else ["*Config only*"]
            notes += [f"`--no-{key}`: {flag.off[0].lower()}{flag.off[1:]}"] if flag and flag.off else []
            is_shown = field.default is not False and isinstance(field.default, int | float | str)
            default = "required" if field.is_required() else f"`{field.default}`" if is_shown else ""
            yield f"| `{key}` | {'. '.join(notes)} | {default} |"
        yield ""


def with_option_tables(text):
    return OPTIONS.sub(lambda found: "\n".join([found[1], *option_tables(), found[2]]), text)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]]:
        text = with_option_tables(page.read_text())
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for example, printed in reversed(list(outputs(text))):
                shown = f"\n\n```text\n{printed}```" if printed else ""
                text = text[: example.start()] + example["block"] + shown + text[example.end() :]
        page.write_text(text)
