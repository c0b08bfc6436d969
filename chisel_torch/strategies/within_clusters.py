"""One search where cuts reveal nothing, so that all is learned from clusters that are revealed at random."""

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.errors import InputError
from chisel_torch.results.scores import evaluate
from chisel_torch.scorers.base import Scorer
from chisel_torch.strategies.spending import adjust, reveal_up_to, spend_up_to

#: Such a search also reveals this part of the rows that another would keep, as no cut row will teach it.
_FURTHER_SHARE = 0.15
#: If the first test fails, a second is of this share of the region that scores highest.
_KEPT = 0.6


def split_within_clusters(least: float) -> float:
    """The share to reveal at random, for a search that would reveal ``least`` if its cuts revealed rows."""
    return least + _FURTHER_SHARE * (1 - least)


def split_and_test(chiseler: Chiseler, scorer: Scorer, least: float, first_test: float) -> None:
    """Fit once, cut to the cutoff and test; then test the better part of that region.

    Args:
        least: as for ``split_within_clusters``.
        first_test: the share of the alpha that is left that the first test gets.
    """
    if not chiseler.region.cuts:
        reveal_up_to(chiseler, split_within_clusters(least))
    model = scorer.fit(chiseler)
    score = model.score(chiseler)
    rows = chiseler.revealed()
    values = chiseler.agree(evaluate(score, rows.lazy_x, np.arange(len(rows))).astype(float))
    # Where no row is expected to gain, the best of them are still worth a test.
    floor = 0.0 if values.max() > 0 else float(np.median(values))
    inside = values[values > floor]
    if len(inside) and chiseler.share:
        chiseler.shrink(score, cap=floor)
    adjust(chiseler, model)
    lower = (
        inside[inside < min(np.quantile(inside, 1 - _KEPT), 0.999 * inside.max())] if len(inside) else inside
    )
    if len(lower):
        spend_up_to(chiseler, chiseler.alpha_spent + first_test * (chiseler.alpha - chiseler.alpha_spent))
        if chiseler.done or not chiseler.share:
            return
        chiseler.shrink(score, cap=float(lower.max()))
    spend_up_to(chiseler, chiseler.alpha)


def require_revealing_cuts(chiseler: Chiseler, strategy: object) -> None:
    """Refuse a ``strategy`` that learns from the rows that it cuts, where those stay hidden."""
    if chiseler.against_rest:
        raise InputError(
            f"{type(strategy).__name__} learns from the rows that it cuts, which must stay hidden to stand "
            "for the rest. Use the default, Adaptive, Slices or DataSplitting."
        )
    if not chiseler.cuts_reveal:
        raise InputError(
            f"{type(strategy).__name__} learns from the rows that it cuts, which stay hidden within "
            "clusters. Use the default, Adaptive, Slices or DataSplitting. If the rows are independent, "
            "say so with cluster=False (--no-cluster)."
        )
