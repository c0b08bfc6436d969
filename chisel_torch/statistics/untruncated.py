"""A test that earlier ones do not truncate, and that guardrails must pass too."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from chisel_torch.statistics.base import Design, Sample, SequentialTest, Verdict
from chisel_torch.statistics.weighting import effective_rows


@dataclass(frozen=True)
class Untruncated(SequentialTest):
    """It rejects only if ``test`` does for the sample and for each of its guardrails (Berger 1982).

    An earlier failure may be that of any outcome, or of rows that are still hidden, and so bounds no sum.
    Each level is lowered to just what the ledger adds for it, so that the tests add up by Bonferroni.

    Attributes:
        fewest_blocks: the effective number of blocks that a sample needs.
    """

    test: SequentialTest
    fewest_blocks: int = 0

    @property
    def exact(self) -> bool | None:  # type: ignore[override]
        return None if self.test.exact is None else False

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.test.name

    def decide(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> Verdict:
        level = _level(alpha, earlier)
        verdict = self.test.decide(sample, level, [], uniform)
        rejected = (
            verdict.rejected
            and self._has_enough(sample)
            and all(self.test.decide(each, level, [], uniform).rejected for each in sample.guardrails)
        )
        return replace(verdict, alpha=alpha, rejected=rejected, margin=math.inf)

    def _has_enough(self, sample: Sample) -> bool:
        if not self.fewest_blocks:
            return True
        sizes = sample.sums(np.ones(len(sample)) if sample.weight is None else sample.weight)
        blocks = sample.support.blocks if sample.support else effective_rows(sizes)
        return len(sample) >= self.test.min_rows(0.0, len(sample)) and blocks >= self.fewest_blocks

    def bound(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> float:
        return self.test.bound(sample, _level(alpha, earlier), [], uniform)

    def unsuitable(self, design: Design) -> str | None:
        return self.test.unsuitable(design)

    def min_rows(self, skew: float, n: int) -> int:
        return self.test.min_rows(skew, n)

    def min_alpha(self, alpha: float) -> float:
        return self.test.min_alpha(alpha)

    def doubt(self, terms: np.ndarray) -> str | None:
        return self.test.doubt(terms)


def _level(alpha: float, earlier: Sequence[Verdict]) -> float:
    return alpha * math.prod(1 - each.alpha for each in earlier)
