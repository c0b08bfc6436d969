"""A result in plain words."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from chisel_torch.results.result import Result


def quantity(result: "Result") -> str:
    """What the cutoff is compared with."""
    facts = result.settings
    kind = "risk ratio of" if facts["ratio"] else "average effect on" if facts["trial"] else "mean of"
    return f"{kind} {facts['outcome']}"


def sentences(result: "Result") -> list[str]:
    """The verdict first, then what it does and does not mean."""
    facts = result.settings
    claim = f"the {quantity(result)} is {facts['direction']} {facts['cutoff']:g}"
    basis = f"the {result.test} test, whose guarantee is {'exact' if result.exact else 'asymptotic'}"
    units = "clusters" if result.region.clustered else "rows"
    if result.certified:
        rule = result.region.rule
        who = f"a subgroup of about {_percent(result.share)} of the population"
        everyone = rule is not None and not rule.conditions
        lines = [f"Certified: {claim} in {'the whole population' if everyone else who}."]
        lines += [f"The subgroup is: {rule}."] if rule and rule.conditions else []
        lines += [
            f"The chance of certifying a subgroup for which that is false is at most {facts['alpha']:g}, by "
            f"{basis}. The claim is about the average over the subgroup, not about each member.",
            f"The estimate is {result.estimate:.4g}, from {result.findings[0].n:,} tested {units}. It is "
            "optimistic, because it is reported only when it is good enough to certify.",
        ]
        for other in result.findings[1:]:
            name = other.region.rule or f"a subgroup of about {_percent(other.share)}"
            lines.append(
                f"Also certified, within the same alpha: {name}, with estimate {other.estimate:.4g}."
            )
    else:
        lines = [
            f"No subgroup was certified in which {claim}.",
            "This is not evidence of no effect: the study may be too small to find one.",
            f"The run used alpha = {facts['alpha']:g} and {basis}. Trying other seeds or cutoffs until one "
            "succeeds voids the guarantee.",
        ]
    if any(not row["simultaneous"] for row in result.estimates):
        lines.append("Pointwise intervals do not share alpha with the tests or with one another.")
    return lines + result.notes


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.1 <= share < 0.995 else f"{share:.1%}"
