"""Whether the copies of a scorer share nothing that they learn, as rule 11 of docs/proofs.md asks."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from chisel_torch.core.randomness import seeded_globals, stream
from chisel_torch.data.batches import take
from chisel_torch.results.precision import is_out_of_memory
from chisel_torch.strategies.base import Job, Pilot

#: Two fits agree if they differ by less than this share of the largest prediction, as a GPU's sums can.
_SAME_FIT = 1e-3
#: Enough rows to tell two fits apart.
_COMPARED_ROWS = 32


def why_one_search(job: Job, pilot: Pilot, strategies: Any) -> str | None:
    """Why several searches cannot each have a copy of the scorer and of their ``strategies``; or None."""
    try:
        job.scorer.clone()
        copy.deepcopy(strategies)
    except Exception:  # It holds a lock, an open file or a connection.
        return "Its scorer or its base strategy cannot be copied"
    return None if job.scorer.is_self_contained() or not pilot.rows else _why_copies_may_share(job, pilot)


def _why_copies_may_share(job: Job, pilot: Pilot) -> str | None:
    """Why what one copy of a user's scorer learns may reach the next, as through a global network; or None.

    Copies are fitted on half of the pilot, on all of it, and on that half again. The first and the last must
    agree. So no row is shown that any search counts as masked.
    """
    whole_pilot = job.chiseler()
    pilot.reveal(whole_pilot)
    known = whole_pilot.revealed()
    # Rows of both halves, as a memory shows most in those that a fit was not given.
    compared = np.linspace(0, len(known) - 1, _COMPARED_ROWS).astype(int)

    def predictions(rows: int) -> np.ndarray:
        chiseler = job.chiseler()
        replace(pilot, rows=rows).reveal(chiseler)
        scorer = job.scorer.clone().effect_scorer()
        scorer.set_up_search(logs=False, normal_scores=False)
        with seeded_globals(stream(job.seed, "copies")):
            effect = scorer.fit(chiseler).predict(take(known.lazy_x, compared)).effect
        scorer.finish()
        return np.array(chiseler.agree(effect), dtype=float)

    try:
        before = predictions(pilot.rows // 2)
        predictions(pilot.rows)
        after = predictions(pilot.rows // 2)
    except Exception as error:  # A pilot can be too small for a scorer that works on the rows of a search.
        if is_out_of_memory(error):
            raise
        return f"Its scorer's copies could not be checked on {pilot.rows // 2} rows ({type(error).__name__})"
    tolerance = _SAME_FIT * np.nan_to_num(np.abs(before)).max()
    if np.allclose(before, after, rtol=0, atol=tolerance, equal_nan=True):
        return None
    return "Copies of its scorer share what they learn, or ignore the seed"
