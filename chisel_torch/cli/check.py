"""``chisel-torch check``: how a file is read. It shows nothing of how the outcome relates to anything."""

import json
from typing import Any

from chisel_torch.cli.config import settle
from chisel_torch.cli.main import say
from chisel_torch.cli.methods import build_method
from chisel_torch.cli.studies import load_study
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.data.study import Study
from chisel_torch.options import Run
from chisel_torch.scorers.encoders.columns import encode
from chisel_torch.statistics.weighting import effective_rows


def main(flags: dict[str, Any]) -> None:
    as_json = flags.pop("json", False)
    config = settle(Run, flags)
    test = build_method(config)["test"]
    study, _ = load_study(config)
    # With no outcome model, the choice of test tells nothing of how well covariates predict the outcome.
    is_observational = study.design.assignment.is_observational
    outcome = "model" if is_observational else "intercept"
    # Overlap is checked here too, which needs any texts and images embedded.
    chiseler = Chiseler(
        encode(study) if is_observational else study,
        config.cutoff,
        config.alpha,
        test,
        direction=config.direction,
        outcome=outcome,
        versus=config.versus,
    )
    columns = [
        {
            "name": name,
            "type": kind,
            "distinct": int(study.x[name].nunique()),
            "missing": int(study.x[name].isna().sum()),
        }
        for name, kind in study.schema.kinds.items()
    ]
    design = _design(study)
    if as_json:
        facts = design | {"columns": columns}
        say(
            json.dumps(facts | {"test": chiseler.test_name, "exact": chiseler.exact, "warnings": study.notes})
        )
        return
    say(f"Rows: {len(study):,}")
    kind = "time to an event" if study.follow_up else "binary" if chiseler.binary else "numeric"
    say(f"Outcome: {study.design.outcome.labelled(study.outcome_name)} ({kind})")
    if study.follow_up:
        say(
            "By the horizon {horizon:g} ({measure}): {events:,} events, {censored:,} censored before it, "
            "{followed:,} still followed".format(**design)
        )
    for name, text in study.design.overview().items():
        say(f"{name}: {text}")
    say(f"Test: {chiseler.test_name} ({'exact' if chiseler.exact else 'asymptotic'})")
    if chiseler.guarantee not in ("exact", "asymptotic"):
        say(f"In full, its guarantee is {chiseler.guarantee}.")
    if test == "auto" and chiseler.test_name == "hypergeometric":
        say("If events are common and the covariates predict them, the run takes the robust test instead.")
    say("Covariates, which must all be measured before treatment:")
    width = min(max(len(str(column["name"])) for column in columns), 40)
    for column in columns:
        say(
            "  {name:{width}}  {type:8}  {distinct:>7,} distinct  {missing:>7,} missing".format(
                **column, width=width
            )
        )
    for note in study.notes:
        say(f"Warning: {note}")
    say("No alpha was spent.")


def _design(study: Study) -> dict[str, Any]:
    """Counts of events are of all arms together."""
    treated = None if study.treatment is None else int(study.treatment.sum())
    facts: dict[str, Any] = {"n_rows": len(study), "n_units": study.n_units, "n_treated": treated}
    if (follow_up := study.follow_up) is not None:
        events = int((follow_up.event & (study.y <= follow_up.horizon)).sum())
        censored = int(follow_up.lost(study.y).sum())
        facts |= {"horizon": follow_up.horizon, "measure": follow_up.measure, "events": events}
        facts |= {"censored": censored, "followed": len(study) - events - censored}
    if (choice := study.choice) is not None:
        facts["arms"] = [
            {"arm": name, "rows": int((choice.code == k).sum()), "chance": float(choice.chances[:, k].mean())}
            for k, name in enumerate(choice.labels)
        ]
    if study.weights is not None:
        facts["effective_rows"] = round(effective_rows(study.weights))
    return facts
