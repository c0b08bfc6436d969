"""Conditions, in words and as sets of rows."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chisel_torch.results.rule import BoxScore, Condition, Rule, Steps


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        (Condition("age", "number", False, 40), "age >= 40"),
        (Condition("age", "number", True, high=2.5), "(age < 2.5, or missing)"),
        (Condition(3, "number", False, 1, 2), "1 <= column 3 < 2"),
        (Condition("seen", "date", False, 365), "seen >= 1971-01-01"),
        (Condition("age", "number", False), "age is not missing"),
        (Condition("age", "number", True, math.inf, -math.inf), "age is missing"),
        (Condition("age", "number", False, 2, 2), "no one"),
        (Condition("site", "category", False, labels=("a",)), 'site is not "a"'),
        (Condition("site", "category", False, labels=("a", "b"), negated=False), 'site is one of ("a", "b")'),
    ],
)
def test_a_condition_in_words(condition, words):
    assert str(condition) == words


ROWS = pd.DataFrame(
    [(age, site) for age in (0.0, 1.0, 1.5, 2.0, 9.0, np.nan) for site in ("a", "b", "new", None)],
    columns=["age", "site"],
)
VALUES = st.integers(0, 3)


@st.composite
def boxes(draw):
    rising = tuple(sorted(draw(st.tuples(VALUES, VALUES, VALUES))))
    age = Steps("age", "number", (1.0, 2.0), rising[:: draw(st.sampled_from([1, -1]))], draw(VALUES))
    site = Steps("site", "category", ("a", "b"), draw(st.tuples(VALUES, VALUES, VALUES)), draw(VALUES))
    return BoxScore((age, site))


@given(st.lists(st.tuples(boxes(), VALUES), min_size=1, max_size=3))
def test_a_rule_admits_just_the_rows_that_survive_its_cuts(cuts):
    rule = Rule.intersection([box.above(threshold) for box, threshold in cuts])
    admitted = np.all(
        [np.ones(len(ROWS), dtype=bool), *(each.admits(ROWS) for each in rule.conditions)], axis=0
    )
    assert admitted.tolist() == np.all([box(ROWS) > threshold for box, threshold in cuts], axis=0).tolist()
