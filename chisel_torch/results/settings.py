"""The typed record behind ``Result.settings``."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The question, the test, and what is needed to word the verdict and to repeat the run.

    The names are the keys of the stored dict, which leaves out those that are None.

    Attributes:
        exact: whether the certificate's guarantee holds in finite samples.
        guarantee: the same in words, which tell the certificate from the bound.
        separate_bounds: true where the certificates and the bounds are covered, but not both at once.
        ratio: whether the cutoff is a risk ratio.
        outcome: the name of the outcome.
        doubts: why a region that passed its test was not certified. A run of an earlier release may have
            both doubts and a region.
        censored: for a time to an event, how many rows were censored before the horizon.
        censoring_given: in words, what censoring may depend on.
        arms: where arms were chosen, the labels of the treated ones.
        where: the conditions that the rows were chosen by.
        effective_rows: with weights, how many equal rows the study is worth.
        scale: "relative" where the cutoff and the bound are shares of the control mean.
        versus: "rest" where the cutoff and the bound are differences from everyone outside the region.
        denominator: for a ratio of sums, what the outcome is divided by.
        labelled: with a proxy, how many rows have a true outcome.
        metric: for an audit, its name in words.
        figures: there too, the ``name``, ``share`` and ``value`` of some groups of rows. None is certified.
        cap: the highest value of a capped outcome.
        guardrails: the ``name``, ``direction`` and ``cutoff`` of each.
        adjust: the names of the covariates that only adjust.
        within_clusters: for a region of rows within clusters, how many clusters there are.
        observational: true where the propensity was estimated.
        no_overlap: there, the share of rows that seem to have had no real chance of one arm.
        standard_error: where nothing is certified, that of an estimate from all rows.
        reach: there too, the farthest past the cutoff that any mean or effect could be, if it is limited.
        findable_share: the smallest share for which it is known what the run would have found.
        max_share: the largest share of the population that a region was allowed.
        searches: where there were several, how many divided alpha, with any that were skipped.
        slices: with ``Slices``, how many were sought. The findings are then disjoint.
        network_share: with your own network, the share of the last score's variance that came from it.
        network_idle: true where that network added nothing.
        other: what a part of the design, the command line or a user has added.
    """

    cutoff: float
    alpha: float
    direction: str
    seed: int
    test: str
    exact: bool
    guarantee: str | None = None
    separate_bounds: bool | None = None
    ratio: bool
    trial: bool
    outcome: str
    n_rows: int
    doubts: list[str] = field(default_factory=list)
    dropped_outcomes: bool = False
    alpha_spent: float = 0.0
    horizon: float | None = None
    measure: str | None = None
    censored: int | None = None
    censoring_given: str | None = None
    control: Any = None
    arms: list[Any] | None = None
    where: list[str] | None = None
    effective_rows: int | None = None
    scale: str | None = None
    versus: str | None = None
    denominator: str | None = None
    labelled: int | None = None
    metric: str | None = None
    figures: list[dict[str, Any]] | None = None
    cap: float | None = None
    guardrails: list[dict[str, Any]] | None = None
    adjust: list[str] | None = None
    within_clusters: int | None = None
    observational: bool | None = None
    no_overlap: float | None = None
    standard_error: float | None = None
    reach: float | None = None
    findable_share: float | None = None
    max_share: float | None = None
    searches: int | None = None
    slices: int | None = None
    network_share: float | None = None
    network_idle: bool | None = None
    scorer: str | None = None
    strategy: str | None = None
    tested_outcome: str | None = None
    other: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Settings":
        """From the dict of any release."""
        known = {each.name for each in fields(cls)} - {"other"}
        other = {name: value for name, value in values.items() if name not in known}
        return cls(**{name: value for name, value in values.items() if name in known}, other=other)

    def as_dict(self) -> dict[str, Any]:
        named = {name: value for name, value in vars(self).items() if name != "other" and value is not None}
        return named | self.other

    def updated(self, **values: Any) -> "Settings":
        """With these values set. Those that have no field go to ``other``."""
        return Settings.of(self.as_dict() | values)

    @property
    def size(self) -> str:
        """What the cutoff is: a risk ratio, an effect or a mean."""
        if self.ratio:
            return "risk ratio"
        if self.scale == "relative":
            return "relative effect"
        if self.trial:
            return "effect"
        return self.metric or ("ratio" if self.denominator else "mean")

    def shown(self, value: float, digits: int = 6) -> str:
        """A cutoff, an estimate or a bound in words: in percent if it is relative."""
        return f"{100 * value:+.{digits}g}%" if self.scale == "relative" else f"{value:.{digits}g}"
