"""``chisel-torch plan``: how many rows a trial needs."""

import io
import json
import sys
from pathlib import Path
from typing import Any

from chisel_torch.cli.config import settle
from chisel_torch.cli.main import say
from chisel_torch.cli.studies import load_study
from chisel_torch.errors import InputError
from chisel_torch.options import Plan
from chisel_torch.planning.plan import plan
from chisel_torch.storage.atomic import write_file


def main(flags: dict[str, Any]) -> None:
    as_json = flags.pop("json", False)
    config = settle(Plan, flags)
    if config.max_share != 1:
        raise InputError("A plan is for a search with no budget. Leave out --max-share.")
    if config.versus != "cutoff":
        raise InputError("A plan is for a comparison with the cutoff. Leave out --versus.")
    propensity = 0.5 if config.propensity is None else config.propensity
    if not isinstance(propensity, float):
        raise InputError(
            "For a plan, --propensity is the share of the new trial that is treated, such as 0.5."
        )
    picture = None if config.out is None else Path(config.out)
    if picture and picture.suffix != ".png":
        picture /= "power.png"
    if picture and picture.exists() and not config.overwrite:
        raise InputError(f"{picture} exists. Choose another name, or pass --overwrite.")
    # The pilot's own arms only say which rows are untreated.
    of_pilot = {"propensity": None if config.treatment is None else "constant", "scale": "difference"}
    study, _ = load_study(config.model_copy(update=of_pilot))
    names = {"cutoff", "alpha", "direction", "scale", "shape", "runs", "seed", "jobs"}
    found = plan(
        study,
        config.effect,
        config.share,
        config.power,
        propensity=propensity,
        progress=sys.stderr.isatty(),
        **config.model_dump(include=names),
    )
    facts = {"rows": found.rows, "low": found.low, "high": found.high, "power": found.power}
    say(json.dumps(facts | {"table": found.table.to_dict("records")}) if as_json else str(found))
    if picture:
        content = io.BytesIO()
        found.plot().savefig(content, format="png", dpi=120)
        picture.resolve().parent.mkdir(parents=True, exist_ok=True)
        write_file(picture, content.getvalue())
    if not as_json:
        say(f"Wrote {picture}." if picture else "For a plot, add --out power.png.")
