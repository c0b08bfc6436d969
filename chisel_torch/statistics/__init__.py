"""Numbers in, decisions out: the alpha ledger, the sequential truncated tests and intervals."""

from chisel_torch.statistics.base import Sample, SequentialTest, Verdict
from chisel_torch.statistics.discrete import BinomialTest, HypergeometricTest
from chisel_torch.statistics.intervals import mean_interval, median_interval
from chisel_torch.statistics.normal import NormalTest, RobustTest
from chisel_torch.statistics.pairs import PairsTest
from chisel_torch.statistics.power import worst_case_power_loss

__all__ = [
    "BinomialTest",
    "HypergeometricTest",
    "NormalTest",
    "PairsTest",
    "RobustTest",
    "Sample",
    "SequentialTest",
    "Verdict",
    "mean_interval",
    "median_interval",
    "worst_case_power_loss",
]
