"""Find rows that were added to one arm without being randomized, such as those who got another form."""

import math
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

#: The share of such rows that have the one arm. It allows for a few ordinary gaps in the same column.
_NEARLY_ALL = 0.9
#: More rows than this share are no stray group.
_MOST_ROWS = 0.25
#: The log of the odds against so many rows getting one arm by chance.
_BEYOND_CHANCE = 8.0
#: The log likelihood ratio for the rows having been added. Where treatment made the gaps, a ratio so high
#: has a chance under 0.01.
_WERE_ADDED = 3.0
#: No chance is taken to be under this, so that one row cannot decide.
_NEVER = 0.01


def gaps_of_added_rows(
    x: pd.DataFrame, arm: np.ndarray, stated: np.ndarray | None, stratum: np.ndarray | None
) -> Hashable | None:
    """The covariate whose gaps mark rows of one arm that were never randomized, if there is one.

    Treatment can make gaps too. But then the treated share is right with those rows, and wrong without them.

    Args:
        stated: each row's chance of treatment, or None if it was taken from the data.
    """
    has_gaps = x.isna().any().to_numpy()
    marked = {}
    for name in x.columns[has_gaps]:
        gaps = x[name].isna().to_numpy()
        usual = round(arm[gaps].mean())
        surprise = -gaps.sum() * math.log((arm == usual).mean())
        is_one_arm = (arm[gaps] == usual).mean() >= _NEARLY_ALL
        if is_one_arm and gaps.mean() <= _MOST_ROWS and surprise > _BEYOND_CHANCE:
            marked[name] = (arm[gaps] != usual).sum(), -gaps.sum(), str(name)
    columns = [pd.factorize(column)[0] for _, column in x.loc[:, ~has_gaps].items()] if marked else []
    columns += [] if stratum is None else [stratum]
    # The column with the fewest ordinary gaps leaves out the fewest other rows.
    for name in sorted(marked, key=marked.__getitem__):
        if max(_log_ratios(x[name].isna().to_numpy(), arm, stated, columns), default=0.0) > _WERE_ADDED:
            return name
    return None


def _log_ratios(
    gaps: np.ndarray, arm: np.ndarray, stated: np.ndarray | None, columns: list[np.ndarray]
) -> Iterator[float]:
    """Against the stated chance; and against the other rows, within any one value that the gaps all have."""
    if stated is not None:
        yield log_ratio(gaps, arm, stated)
    for codes in columns:
        level = codes == np.bincount(codes[gaps]).argmax()
        outside = ~level & ~gaps
        if level[gaps].mean() >= _NEARLY_ALL and level.sum() >= 2 * gaps.sum() and level.mean() <= 0.5:
            yield log_ratio(gaps[level], arm[level], np.full(level.sum(), arm[outside].mean()))


def log_ratio(gaps: np.ndarray, arm: np.ndarray, chance: np.ndarray) -> float:
    """The log likelihood ratio of the other rows' arms, for rows with gaps that were added to them."""
    if_taken = ((chance - arm[gaps].sum() / len(arm)) / (1 - gaps.mean())).clip(_NEVER, 1 - _NEVER)
    added, taken = (
        np.log(np.where(arm == 1, each, 1 - each)) for each in (chance.clip(_NEVER, 1 - _NEVER), if_taken)
    )
    return float((added - taken)[~gaps].sum())
