"""What one search leaves behind, from which the driver builds the result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chisel_torch.results.findings import Finding, Findings
from chisel_torch.results.region import Region
from chisel_torch.results.settings import Settings

#: The name of the overall test among the searches.
EVERYONE = "everyone"


@dataclass(frozen=True, eq=False)
class SearchRecord:
    """The fields up to ``path`` are as in ``Findings``.

    Attributes:
        name: that of its row in ``Result.searches``.
        warned: the warnings that it would have given.
        members: which of the ranked rows are in what it found.
        gain: their gain by the full-data model, as a share of the most that it sees.
    """

    findings: tuple[Finding, ...]
    nested: tuple[Finding, ...]
    nowhere: Region
    tests: tuple[tuple[Any, ...], ...]
    estimates: tuple[dict[str, Any], ...]
    reveal_step: np.ndarray
    facts: Settings
    notes: tuple[str, ...]
    path: dict[str, list[Any]]
    name: str = ""
    warned: tuple[Warning, ...] = ()
    members: np.ndarray | None = None
    gain: float | None = None

    @classmethod
    def of(cls, run: Findings) -> "SearchRecord":
        """From what ``Chiseler.finish`` gave."""
        assert run.path is not None
        return cls(
            findings=tuple(run.findings),
            nested=tuple(run.nested),
            nowhere=run.nowhere,
            tests=tuple(run.tests),
            estimates=tuple(run.estimates),
            reveal_step=run.reveal_step,
            facts=run.facts,
            notes=tuple(run.notes),
            path=run.path,
        )

    def merit(self) -> tuple[bool, float]:
        """A certificate comes first. With no full-data model, the gain that the bounds assure decides."""
        return bool(self.findings), self.assured_gain() if self.gain is None else self.gain

    def assured_gain(self) -> float:
        """The total gain over the cutoff that the bounds of its findings assure."""
        return self._assured(self.disjoint_findings)

    def assured_by_curve(self) -> float:
        """The same, summed over the regions of its curve."""
        return self._assured(self.nested)

    def _assured(self, findings: tuple[Finding, ...]) -> float:
        return sum(abs(each.bound - self.facts.cutoff) * each.share for each in findings)

    @property
    def disjoint_findings(self) -> tuple[Finding, ...]:
        """Its slices, or else its leading finding."""
        return self.findings if self.facts.slices else self.findings[:1]
