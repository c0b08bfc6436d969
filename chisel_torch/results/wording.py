"""A result in plain words."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from scipy.special import ndtri

from chisel_torch.columns.values import listed
from chisel_torch.results.findings import Findings
from chisel_torch.results.rule import Rule, lists_of
from chisel_torch.results.settings import Settings
from chisel_torch.statistics.choose import TESTS

#: The further standard errors that half of a population needs because it has to be found (docs/results.md).
_SEARCH_ERRORS = 2.0
#: A smaller subgroup is harder to find, by this many more for each halving.
_ERRORS_A_HALVING = 0.75
#: The usual power that a study is planned for.
_POWER = 0.8
#: A few rows lack overlap by the noise of the model alone, and are not worth a sentence.
_LEAST_SHARE_SAID = 0.005


def sentences(result: Findings, tables: bool = False) -> list[str]:
    """The verdict and the bound first, then what they do and do not mean.

    Args:
        tables: whether a points score is set out on several lines.
    """
    facts = result.facts
    if not result.certified:
        lines = _not_certified(result)
    else:
        lines = _slices(result) if has_slices(result) else _certified(result, tables)
    lines += _figures(facts) + _proxy(facts) + _censoring(facts) + _confounding(result)
    if facts.network_share is not None and result.region.cuts:
        lines.append(network_sentence(facts))
    if any(not row["simultaneous"] for row in result.estimates):
        lines.append("Pointwise intervals do not share alpha with the tests or with one another.")
    return lines + [note for note in result.notes if note not in lines]


def network_sentence(facts: Settings) -> str:
    """How far the user's network made the region."""
    if facts.network_idle:
        return (
            "Your network added nothing: the last layer found this region without it. Check its loss and its "
            "learning rate. NeuralScorer(..., last_layer=False) ranks rows by the network alone."
        )
    share = round(facts.network_share or 0.0, 2)
    rest = "" if share == 1 else " The last layer made the rest from the columns themselves."
    return f"Your network accounts for {share:.0%} of the score's variance.{rest}"


def quantity(facts: Settings) -> str:
    """What the cutoff is compared with."""
    outcome = _outcome(facts)
    if facts.metric:
        return facts.metric
    if facts.denominator:
        return f"{'effect on the ' * facts.trial}ratio of {outcome} to {facts.denominator}"
    if facts.arms:
        return f"average effect on {outcome} of the chosen arms against {facts.control!r}"
    if facts.ratio:
        return f"risk ratio of {outcome}"
    if facts.scale == "relative":
        return f"effect on {outcome}, relative to its mean under control,"
    if facts.trial:
        return f"average effect on {outcome}"
    return f"mean of {outcome}" if facts.horizon is None else outcome


def population(result: Findings) -> str:
    """Whom the verdict is about."""
    facts = result.facts
    words = ["the population" if facts.effective_rows is None else "the weighted population"]
    if result.region.clustered:
        words.append("of clusters")
    if facts.where:
        words.append(f"where {' and '.join(facts.where)}")
    if facts.dropped_outcomes:
        words.append("whose outcome was seen")
    return " ".join(words)


def percent(share: float) -> str:
    """A share in whole percent, or with one decimal where that would hide it."""
    return f"{share:.0%}" if 0.1 <= share < 0.995 or share in (0, 1) else f"{share:.1%}"


def about(share: float) -> str:
    """The share of a proper subgroup, which is never said to be everyone."""
    return f"about {percent(share)}" if share < 0.995 else "nearly all"


def detectable(result: Findings, share: float, known: bool = False) -> float:
    """How far past the cutoff the effect in a subgroup of this share must be, to be found in most runs.

    It is NaN where no possible effect is so large.

    Args:
        known: for a subgroup that was named in advance, and tested alone with 80% power.
    """
    facts = result.facts
    errors = float(ndtri(_POWER) - ndtri(facts.alpha))
    if not known:
        errors += _SEARCH_ERRORS + _ERRORS_A_HALVING * max(math.log2(0.5 / share), 0.0)
    distance = errors * (facts.standard_error or math.nan) / math.sqrt(share)
    return distance if distance < (facts.reach or math.inf) else math.nan


def is_findable(result: Findings, share: float) -> bool:
    """Whether simulations bear out ``detectable`` for a subgroup of this share, in a run like this one."""
    return share >= (result.facts.findable_share or math.inf) and not math.isnan(detectable(result, share))


def _outcome(facts: Settings) -> str:
    if facts.horizon is None:
        return facts.outcome
    time = "time" if facts.outcome == "the outcome" else f"{facts.outcome} ="
    measure = "survival at" if facts.measure == "survival" else "restricted mean survival up to"
    return f"{measure} {time} {facts.horizon:g}"


def comparison(facts: Settings) -> str:
    """What is claimed of the quantity, as in "above 0.3"."""
    if not facts.versus:
        return f"{facts.direction} {facts.shown(facts.cutoff)}"
    return _than_elsewhere(facts, facts.shown(facts.cutoff), "more than", "less than")


def _than_elsewhere(facts: Settings, difference: str, beyond: str, within: str) -> str:
    """A difference from the rest. One on the other side of 0 only limits how far the region falls short."""
    words = ("higher", "lower") if facts.direction == "above" else ("lower", "higher")
    size = difference.lstrip("-")
    if not float(size):
        return f"{words[0]} than elsewhere"
    if difference.startswith("-") == (facts.direction == "below"):
        return f"{beyond} {size} {words[0]} than elsewhere"
    return f"{within} {size} {words[1]} than elsewhere"


def _claim(facts: Settings) -> str:
    claims = [f"the {quantity(facts)} is {comparison(facts)}"]
    for each in facts.guardrails or ():
        of = "average effect on" if facts.trial else "mean of"
        claims.append(f"the {of} {each['name']} is {each['direction']} {each['cutoff']:g}")
    return ", and ".join(claims) + "," * bool(facts.guardrails)


def _basis(facts: Settings) -> str:
    guarantee = facts.guarantee
    if guarantee is None:  # The run was saved before the words were.
        guarantee = (
            TESTS[facts.test].guarantee if facts.test in TESTS else ("asymptotic", "exact")[facts.exact]
        )
    return f"the {facts.test} test, whose guarantee is {guarantee}"


def _not_certified(result: Findings) -> list[str]:
    facts = result.facts
    return [
        f"No subgroup{_within_budget(facts)} was certified in which {_claim(facts).rstrip(',')}.",
        *(["A region passed its test, but then failed a check.", *facts.doubts] if facts.doubts else []),
        "This is not evidence of no effect: the study may be too small to find one.",
        *([] if facts.doubts else _sensitivity(result)),
        f"The run used alpha = {facts.alpha:g} and {_basis(facts)}. Trying other seeds or cutoffs until one "
        "succeeds voids the guarantee.",
    ]


def _within_budget(facts: Settings) -> str:
    return f" of up to {percent(facts.max_share)} of the population" if facts.max_share else ""


def _sensitivity(result: Findings) -> list[str]:
    """For a run that certified nothing, the effect that it would have needed."""
    facts = result.facts
    if facts.max_share or not (facts.standard_error or 0) > 0:
        return []
    size = {"risk ratio": "a risk difference"}.get(
        facts.size, f"a{'n' * (facts.size[0] in 'aeF')} {facts.size}"
    )
    whole = "the clusters" if result.region.clustered else "the population"

    def needed(share: float, known: bool) -> str:
        distance = float(f"{detectable(result, share, known):.2g}")
        return f"{facts.shown(distance).lstrip('+').replace('%', ' points')} {facts.direction}"

    if math.isnan(detectable(result, 0.5, True)):
        return [
            f"Even in a subgroup that was named in advance, and held half of {whole}, no possible "
            f"{facts.size} would have given a power of 80%."
        ]
    if not is_findable(result, 0.5):
        return [
            f"Even a subgroup that was named in advance, and held half of {whole}, would have needed {size} "
            f"at least {needed(0.5, True)} the cutoff for a power of 80%. A search needs more."
        ]
    tenth = f", or {needed(0.1, False)} it in a tenth" if is_findable(result, 0.1) else ""
    return [
        f"It would most likely have found {size} about {needed(0.5, False)} the cutoff in half of "
        f"{whole}{tenth}. A smaller one could well be missed."
    ]


def _certified(result: Findings, tables: bool) -> list[str]:
    facts = result.facts
    rule = result.region.rule
    if rule is not None and not rule.conditions:
        who = population(result).replace("the", "the whole", 1)
    else:
        who = f"a subgroup of {about(result.share)} of {population(result)}"
    lines = [f"{_verdict(result)}: {_claim(facts)} in {who}.", bound_sentence(result)]
    if rule and tables and str(rule) != rule.in_words():
        lines.append(f"The subgroup is given by a score.\n{rule}")
    elif rule and rule.conditions:
        lines += [f"The subgroup is: {rule.in_words()}.", *_caveats([rule])]
    return [*lines, *_arms(facts), *_guarantee(facts), *_meaning(result), *_other_findings(result)]


def bound_sentence(result: Findings) -> str:
    """The bound of the leading finding."""
    facts = result.facts
    rule = result.region.rule
    group = "population" if rule is not None and not rule.conditions else "subgroup"
    return f"The {facts.size}{_of_main(facts)} in this {group} is {_bounded(facts, result.bound)}."


def _of_main(facts: Settings) -> str:
    """With guardrails, the bound is for the main outcome alone."""
    return f" {'on' if facts.trial else 'of'} {_outcome(facts)}" if facts.guardrails else ""


def has_slices(result: Findings) -> bool:
    """Whether the result has several findings that are disjoint."""
    return result.facts.slices is not None and len(result.findings) > 1


def _slices(result: Findings) -> list[str]:
    facts = result.facts
    count = len(result.findings)
    lines = [
        f"{_verdict(result)}: {_claim(facts)} in each of {count} disjoint slices of {population(result)}."
    ]
    rules = [each.region.rule for each in result.findings]
    for number, (each, rule) in enumerate(zip(result.findings, rules, strict=True), 1):
        size = f"Slice {number} holds {about(each.share)}"
        bound = f"its {facts.size} is {_bounded(facts, each.bound)}"
        lines.append(f"{size}, and {bound}." + (f" It is: {rule.in_words()}." if rule else ""))
    guarantee = _guarantee(facts)
    if result.guaranteed and not facts.observational:
        guarantee = [f"The chance that any of this is false is at most {facts.alpha:g}, by {_basis(facts)}."]
    average = "Each claim is about the average over its slice, not about each member."
    return [*lines, *_caveats(rules), *_arms(facts), *guarantee, average]


def _verdict(result: Findings) -> str:
    return "Certified" if result.guaranteed else "This run of an earlier release has no guarantee. It claimed"


def _arms(facts: Settings) -> list[str]:
    if not facts.arms:
        return []
    return [
        f"Each member gets one of {listed(facts.arms, 20)}, as best_arm says. The claim is that this "
        "policy gains over control, not that each person's arm is their best."
    ]


def _caveats(rules: Sequence[Rule | None]) -> list[str]:
    """What must be said of rules that rest on a model's view of a row."""
    caveats = (each.reader.caveat for rule in rules for each in lists_of(rule))
    return list(dict.fromkeys(filter(None, caveats)))


def _guarantee(facts: Settings) -> list[str]:
    if facts.doubts:
        return [f"A check had failed, so the chance of an error may be above {facts.alpha:g}.", *facts.doubts]
    if facts.observational:
        return [f"This rests on fitted models, so its error of at most {facts.alpha:g} is only approximate."]
    if facts.separate_bounds:
        return [
            f"The chance of any false certificate is at most {facts.alpha:g}, and so is that of any false "
            f"bound, by {_basis(facts)}."
        ]
    return [f"The chance of a false certificate or bound is at most {facts.alpha:g}, by {_basis(facts)}."]


def _meaning(result: Findings) -> list[str]:
    average = "The claim is about the average over the subgroup, not about each member."
    units = "rows"
    if result.region.clustered:
        how = "equally" if result.facts.effective_rows is None else "by the mean of its weights"
        average += "" if result.facts.denominator else f" Each cluster counts {how}, whatever its size."
        units = "clusters"
    elif result.facts.within_clusters:
        average += f" It is over rows, in a study of {result.facts.within_clusters:,} independent clusters."
    what = "estimate of the difference" if result.facts.versus else "estimate"
    estimate = result.facts.shown(result.estimate, 4)
    return [
        average,
        f"The plain {what} is {estimate}, from {result.findings[0].n:,} tested {units}. "
        "It is optimistic, because it is reported only when it is good enough to certify.",
    ]


def _other_findings(result: Findings) -> list[str]:
    facts = result.facts
    start = "Also certified, within the same alpha" if result.guaranteed else "Also claimed"
    lines = []
    for other in result.findings[1:]:
        rule = other.region.rule
        name = rule.in_words() if rule else f"a subgroup of {about(other.share)}"
        lines.append(f"{start}: {name}, where the {facts.size} is {_bounded(facts, other.bound)}.")
    return lines


def _confounding(result: Findings) -> list[str]:
    """For observational data: what is assumed, how fragile the leading claim is, and who lacks overlap."""
    if not result.facts.observational:
        return []
    lines = ["Treatment was not randomized, so the verdict holds only if every confounder is measured."]
    if result.findings and (found := result.findings[0].confounding):
        lines.append(_fragility(found))
    if (share := result.facts.no_overlap or 0.0) >= _LEAST_SHARE_SAID:
        sentence = f"About {percent(share)} of rows seem to have had no real chance of one arm"
        if result.guaranteed:
            sentence += ", and the subgroup leaves nearly all of them out"
        elif not result.certified:
            sentence += ", so the study says little about them"
        lines.append(f"{sentence}.")
    return lines


def _fragility(found: Mapping[str, Any]) -> str:
    """The robustness value, beside what the strongest measured confounder explains."""
    words = (
        f"A hidden confounder that explained {percent(found['robustness'])} of what is left to explain "
        "of both the outcome and the treatment would bring the bound to the cutoff."
    )
    if not found["strongest"]:
        return words
    name, of_outcome, of_arm = found["strongest"]
    column = f"column {name}" if name.isdigit() else name
    shares = f"{percent(of_outcome)} and {percent(of_arm)}"
    return f"{words} The strongest measured one, {column}, explains {shares}."


def _figures(facts: Settings) -> list[str]:
    """For an audit, the metric overall, inside and outside. The report also has that of each topic."""
    shown = [f"{each['value']:.3g} {each['name']}" for each in facts.figures or () if not each.get("topic")]
    if not shown:
        return []
    return [
        f"On all rows, the {facts.metric} is {', '.join(shown)}. These figures are not certified"
        + (", and flatter the search, which saw some of those rows." if len(shown) > 1 else ".")
    ]


def _proxy(facts: Settings) -> list[str]:
    if facts.labelled is None:
        return []
    return [
        f"The claim is about the true outcome, however the proxy errs. It assumes that the "
        f"{facts.labelled:,} labelled rows were drawn at random."
    ]


def _censoring(facts: Settings) -> list[str]:
    """What is assumed of the rows that were censored before the horizon, if there are any."""
    if not facts.censored:
        return []
    given = f", given {facts.censoring_given}" if facts.censoring_given else ""
    sentence = (
        f"{facts.censored:,} rows were censored before the horizon. The guarantee assumes that censoring "
        f"is independent of the event{given}."
    )
    if "covariates" in given:
        sentence += " A Cox model of one or the other must also be about right."
    return [sentence]


def _bounded(facts: Settings, bound: float) -> str:
    if facts.versus:
        return _than_elsewhere(facts, rounded_bound(facts, bound), "at least", "at most")
    return f"at {'least' if facts.direction == 'above' else 'most'} {rounded_bound(facts, bound)}"


def rounded_bound(facts: Settings, bound: float) -> str:
    """A bound in three digits of its distance from the cutoff, rounded so that it stays true."""
    above = facts.direction == "above"
    if bound != facts.cutoff:
        unit = 10.0 ** (math.floor(math.log10(abs(bound - facts.cutoff))) - 2)
        rounded = math.floor if above else math.ceil
        bound = rounded(bound / unit) * unit
    return facts.shown(bound, 10)
