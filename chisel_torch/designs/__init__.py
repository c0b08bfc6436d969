"""What was measured, how treatment was assigned, what is claimed, and what is independent."""

from chisel_torch.designs.design import Design
from chisel_torch.designs.outcomes.base import Outcome

__all__ = ["Design", "Outcome"]
