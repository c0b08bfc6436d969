"""A result in plain words."""

import math
from typing import TYPE_CHECKING

from scipy.special import ndtri

from chisel_torch.files.values import listed

if TYPE_CHECKING:
    from chisel_torch.results.result import Result

#: The further standard errors that a subgroup needs because it has to be found (docs/results.md).
_PRICE_OF_SEARCH = 2.0


def outcome(result: "Result") -> str:
    facts = result.settings
    if "horizon" not in facts:
        return facts["outcome"]
    time = "time" if facts["outcome"] == "the outcome" else f"{facts['outcome']} ="
    measure = "survival at" if facts["measure"] == "survival" else "restricted mean survival up to"
    return f"{measure} {time} {facts['horizon']:g}"


def quantity(result: "Result") -> str:
    """What the cutoff is compared with."""
    facts = result.settings
    if "arms" in facts:
        return f"average effect on {outcome(result)} of the chosen arms against {facts['control']!r}"
    kind = "risk ratio of" if facts["ratio"] else "average effect on" if facts["trial"] else "mean of"
    return outcome(result) if "horizon" in facts and not facts["trial"] else f"{kind} {outcome(result)}"


def population(result: "Result") -> str:
    """Whom the verdict is about."""
    facts = result.settings
    whom = "the weighted population" if "effective_rows" in facts else "the population"
    whom += " of clusters" * result.region.clustered
    whom += f" where {' and '.join(facts['where'])}" if "where" in facts else ""
    return whom + " whose outcome was seen" * facts.get("dropped_outcomes", False)


def cluster_counts(result: "Result") -> str:
    how = "by the mean of its weights" if "effective_rows" in result.settings else "equally"
    return f"Each cluster counts {how}, whatever its size."


def censoring(result: "Result") -> list[str]:
    """What is assumed of the rows that were censored before the horizon, if there are any."""
    facts = result.settings
    if not facts.get("censored"):
        return []
    given = facts["censoring_given"] and f", given {facts['censoring_given']}"
    return [
        f"{facts['censored']:,} rows were censored before the horizon. The guarantee assumes that censoring "
        f"is independent of the event{given}."
        + " A Cox model of one or the other must also be about right."
        * ("covariates" in given)
    ]


def sentences(result: "Result") -> list[str]:
    """The verdict and the bound first, then what they do and do not mean."""
    facts = result.settings
    claim = f"the {quantity(result)} is {facts['direction']} {facts['cutoff']:g}"
    basis = f"the {result.test} test, whose guarantee is {'exact' if result.exact else 'asymptotic'}"
    doubts = facts.get("doubts", [])
    if result.certified:
        lines = _certified(result, claim, basis, doubts)
    else:
        lines = [
            f"No subgroup was certified in which {claim}.",
            "This is not evidence of no effect: the study may be too small to find one.",
            *_sensitivity(result),
            f"The run used alpha = {facts['alpha']:g} and {basis}. Trying other seeds or cutoffs until one "
            "succeeds voids the guarantee.",
        ]
    lines += censoring(result)
    if any(not row["simultaneous"] for row in result.estimates):
        lines.append("Pointwise intervals do not share alpha with the tests or with one another.")
    return lines + [note for note in result.notes if not (result.certified and note in doubts)]


def detectable(result: "Result", share: float, known: bool = False) -> float:
    """How far past the cutoff the effect in a subgroup of this share must be, to be found in most runs.

    Args:
        known: for a subgroup that was named in advance, and tested alone with 80% power.
    """
    errors = float(ndtri(0.8) - ndtri(result.settings["alpha"])) + (0.0 if known else _PRICE_OF_SEARCH)
    return errors * result.settings["standard_error"] / math.sqrt(share)


def _sensitivity(result: "Result") -> list[str]:
    facts = result.settings
    if not facts.get("standard_error", 0) > 0:
        return []
    size = "a risk difference" if facts["ratio"] else "an effect" if facts["trial"] else "a mean"
    half, tenth = (f"{float(f'{detectable(result, share):.2g}'):g}" for share in (0.5, 0.1))
    return [
        f"It would most likely have found {size} about {half} {facts['direction']} the cutoff in half of the "
        f"population, or {tenth} {facts['direction']} it in a tenth. A smaller one could well be missed."
    ]


def _certified(result: "Result", claim: str, basis: str, doubts: list[str]) -> list[str]:
    facts, leading, clustered = result.settings, result.findings[0], result.region.clustered
    rule, whom = result.region.rule, population(result)
    everyone = rule is not None and not rule.conditions
    who = (
        whom.replace("the", "the whole", 1)
        if everyone
        else f"a subgroup of about {percent(result.share)} of {whom}"
    )
    group, units = "population" if everyone else "subgroup", "clusters" if clustered else "rows"
    size = "risk ratio" if facts["ratio"] else "effect" if facts["trial"] else "mean"
    lines = [
        f"Certified{', but with no guarantee' * bool(doubts)}: {claim} in {who}.",
        f"The {size} in this {group} is {_bounded(result, leading.bound)}.",
    ]
    lines += [f"The subgroup is: {rule}."] if rule and rule.conditions else []
    if "arms" in facts:
        lines.append(
            f"Each member gets one of {listed(facts['arms'], 20)}, as best_arm says. The claim is that this "
            "policy gains over control, not that each person's arm is their best."
        )
    if doubts:
        lines += [f"The chance of an error may be above {facts['alpha']:g}, as a check failed.", *doubts]
    else:
        lines.append(
            f"The chance of certifying a subgroup for which either is false is at most {facts['alpha']:g}, "
            f"by {basis}."
        )
    lines += [
        "The claim is about the average over the subgroup, not about each member."
        + f" {cluster_counts(result)}" * clustered,
        f"The plain estimate is {result.estimate:.4g}, from {leading.n:,} tested {units}. "
        "It is optimistic, because it is reported only when it is good enough to certify.",
    ]
    together = "" if doubts else ", within the same alpha"
    for other in result.findings[1:]:
        name = other.region.rule or f"a subgroup of about {percent(other.share)}"
        lines.append(
            f"Also certified{together}: {name}, where the {size} is {_bounded(result, other.bound)}."
        )
    return lines


def _bounded(result: "Result", bound: float) -> str:
    """A bound in three digits of its distance from the cutoff, rounded so that it stays true."""
    cutoff, above = result.settings["cutoff"], result.settings["direction"] == "above"
    if bound != cutoff:
        unit = 10.0 ** (math.floor(math.log10(abs(bound - cutoff))) - 2)
        bound = (math.floor if above else math.ceil)(bound / unit) * unit
    return f"at {'least' if above else 'most'} {bound:.10g}"


def percent(share: float) -> str:
    return f"{share:.0%}" if 0.1 <= share < 0.995 or share in (0, 1) else f"{share:.1%}"
