"""Scenarios with known truth, and the Monte Carlo runner."""

from chisel_torch.simulation.base import Draw, Scenario, trial
from chisel_torch.simulation.catalogue import scenario
from chisel_torch.simulation.runner import simulate

__all__ = ["Draw", "Scenario", "scenario", "simulate", "trial"]
