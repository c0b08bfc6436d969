"""``chisel-torch check``: how a file is read. It shows nothing of how the outcome relates to anything."""

import json
from typing import Any

from chisel_torch.cli.config import RunConfig, settle
from chisel_torch.cli.main import say
from chisel_torch.cli.methods import build_method
from chisel_torch.cli.studies import load_study
from chisel_torch.core.chiseler import Chiseler


def main(flags: dict[str, Any]) -> None:
    as_json = flags.pop("json", False)
    config = settle(RunConfig, flags)
    test, study = build_method(config)["test"], load_study(config)
    # With no outcome model, the choice of test tells nothing of how well covariates predict the outcome.
    chiseler = Chiseler(
        study, config.cutoff, config.alpha, test, direction=config.direction, outcome="intercept"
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
    treated = None if study.treatment is None else int(study.treatment.sum())
    cautions = study.notes
    if as_json:
        facts = {"n_rows": len(study), "n_units": study.n_units, "n_treated": treated, "columns": columns}
        say(json.dumps(facts | {"test": chiseler.test_name, "exact": chiseler.exact, "warnings": cautions}))
        return
    say(f"Rows: {len(study):,}" + ("" if study.cluster is None else f", in {study.n_units:,} clusters"))
    say(f"Outcome: {study.outcome_name} ({'binary' if chiseler.binary else 'numeric'})")
    if treated is None or study.propensity is None:
        say("Arms: one")
    else:
        say(
            f"Arms: {treated:,} treated and {len(study) - treated:,} control; propensity "
            f"{study.propensity.mean():.3g}"
        )
    say(f"Test: {chiseler.test_name} ({'exact' if chiseler.exact else 'asymptotic'})")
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
    for caution in cautions:
        say(f"Warning: {caution}")
    say("No alpha was spent.")
