"""A program written for a release keeps working."""

import json
from itertools import takewhile

import pytest
from helpers import ROOT
from public_names import public_names


def breaks(released, now):
    """Whether some call that fitted the released parameters no longer means the same."""
    positional = list(takewhile(lambda each: not each.startswith("*"), released))
    added = [each for each in now if each not in released and not each.startswith("*")]
    return (
        now[: len(positional)] != positional
        or not set(released) - {"*"} <= set(now)
        or any("=" not in each for each in added)
    )


def test_every_name_that_the_released_manual_shows_is_there_or_has_its_upgrade_step():
    released = json.loads((ROOT / "tests/saved/public-names.json").read_text())
    now = public_names()
    broken = [name for name in released if name not in now or breaks(released[name], now[name])]
    steps = (ROOT / "CHANGELOG.md").read_text()
    assert [name for name in broken if f"`{name}`" not in steps] == []


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (["a", "b=1", "d=0", "*", "c=2", "e=3"], False),
        (["a", "d=0", "b=1", "*", "c=2"], True),
        (["a", "b=2", "*", "c=2"], True),
        (["a", "b=1"], True),
        (["a", "b=1", "*", "c=2", "e"], True),
    ],
)
def test_what_counts_as_a_break(now, broken):
    assert breaks(["a", "b=1", "*", "c=2"], now) == broken
