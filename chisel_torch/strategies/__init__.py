"""What to reveal, cut and spend next. A mistake in a strategy can cost power, but not validity."""

from chisel_torch.core.checkpoint import Checkpoint
from chisel_torch.core.family import Candidate
from chisel_torch.results.rule import ByColumn
from chisel_torch.strategies.adaptive import Adaptive
from chisel_torch.strategies.base import Strategy
from chisel_torch.strategies.baselines import DataSplitting, GlobalTest, SimultaneousSplitting
from chisel_torch.strategies.combinations import Bonferroni, CrossScreening
from chisel_torch.strategies.paper import Paper
from chisel_torch.strategies.path import ClosedTesting, Intervals
from chisel_torch.strategies.searches import Searches
from chisel_torch.strategies.slices import Slices
from chisel_torch.strategies.together import Together

__all__ = [
    "Adaptive",
    "Bonferroni",
    "ByColumn",
    "Candidate",
    "Checkpoint",
    "ClosedTesting",
    "CrossScreening",
    "DataSplitting",
    "GlobalTest",
    "Intervals",
    "Paper",
    "Searches",
    "SimultaneousSplitting",
    "Slices",
    "Strategy",
    "Together",
]
