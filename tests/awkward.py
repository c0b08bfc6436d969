"""Columns that are easy to misread. In each, the rows that are ``high`` can be told by one condition."""

import numpy as np
import pandas as pd

import chisel_torch as ct
from chisel_torch.scorers import BoxScorer
from chisel_torch.strategies import Adaptive


def labels(inside, outside):
    """The first of each list is the commonest in a study, and the last in new rows."""

    def draw(rng, high, is_new):
        def some(names):
            chances = 2.0 ** np.arange(len(names))[:: 1 if is_new else -1]
            return np.array(names, dtype=object)[rng.choice(len(names), len(high), p=chances / chances.sum())]

        return pd.Series(np.where(high, some(inside), some(outside))).infer_objects()

    return draw


def steps(rng, high):
    return np.where(high, rng.integers(6, 12, len(high)), rng.integers(6, size=len(high)))


def times(unit, zone=None):
    start = pd.Timestamp("2024-03-06", tz=zone)
    return lambda rng, high, _: pd.Series(start + pd.to_timedelta(steps(rng, high), unit))


def codes(rng, high, is_new):
    """Pandas writes 3.0 once the column has a gap."""
    values = pd.Series(np.where(high, 3, rng.integers(1, 3, len(high))))
    return values.mask(~high & (rng.random(len(high)) < 0.3)) if is_new else values.astype("category")


COLUMNS = {
    "case": labels(["Pro", "PRO"], ["basic", "Basic "]),
    "case that matters": labels(["Aa"], ["AA", "aa"]),
    "a space that matters": labels(["a "], ["a", "b"]),
    "blanks": labels(["", None], ["a", "b"]),
    "all but blanks": labels(["a", "b", "c"], ["", "d"]),
    "yes and no": labels(["yes"], ["no", None]),
    "true and false": lambda rng, high, _: pd.Series(high),
    "quotes": labels(["it's", 'a "b", c', "back\\slash"], ["x' OR '1'='1", "100%"]),
    "accents": labels(["Z\u00fcrich", "\u00c5rhus"], ["Zurich", "Arhus"]),
    "codes": codes,
    "fractions": lambda rng, high, _: pd.Series(steps(rng, high) / 10).mask(
        ~high & (np.arange(len(high)) % 7 == 0)
    ),
    "days": times("D"),
    "hours of one day": times("h"),
    "days in New York": times("D", "America/New_York"),
    "hours in Kolkata": times("h", "Asia/Kolkata"),
    "durations": lambda rng, high, _: pd.Series(pd.to_timedelta(90 * steps(rng, high), "min")),
}
NAMES = ["x", 'the "dose"', "o'clock", "select", "gr\u00f6\u00dfe; --", "a`b"]


def table(kind, name, seed, is_new=False, n=600):
    """The outcome ``y`` is about 1 for the rows that belong in the region, and about 0 for others."""
    rng = np.random.default_rng([seed, is_new])
    high = rng.random(n) < 0.4
    return pd.DataFrame(
        {name: COLUMNS[kind](rng, high, is_new), "noise": rng.random(n), "y": high + 0.01 * rng.random(n)}
    )


def box(frame, **options):
    study = ct.Study.from_frame(frame, "y", cluster=False, **options)
    return ct.chisel(study, 0.9, scorer=BoxScorer(max_columns=1), strategy=Adaptive(), progress=False)
