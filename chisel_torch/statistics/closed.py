"""Closed testing of several chiseled regions (the paper's "Rejecting multiple regions")."""

from collections.abc import Sequence
from dataclasses import replace

from chisel_torch.statistics.base import Sample, SequentialTest, Verdict

#: Closed testing visits every subset of the regions.
MAX_REGIONS = 10


def closed_test(
    test: SequentialTest, samples: Sequence[Sample], totals: Sequence[float], uniforms: Sequence[float]
) -> list[Verdict]:
    """Test nested regions with family-wise error control.

    In the hypothetical run for a subset of the regions, each one is tested at the level that brings the
    alpha spent to its entry of ``totals``, so it inherits the shares of those skipped before it. A region
    is rejected if every run that ends with it rejects somewhere.

    Returns:
        For each region, the verdict of a run that failed to reject it, or else of its test alone.
    """
    open_runs: list[tuple[float, list[Verdict]]] = [(0.0, [])]
    verdicts: list[Verdict] = []
    for sample, total, uniform in zip(samples, totals, uniforms, strict=True):
        extended = [
            [*earlier, test.decide(sample, (total - spent) / (1 - spent), earlier, uniform)]
            for spent, earlier in open_runs
        ]
        accepting = [run for run in extended if not run[-1].rejected]
        own_share = total - (totals[len(verdicts) - 1] if verdicts else 0.0)
        verdicts.append(replace((accepting[-1] if accepting else extended[0])[-1], alpha=own_share))
        open_runs += [(total, run) for run in accepting]
    return verdicts
