"""``chisel-torch simulate``."""

import sys
from pathlib import Path
from typing import Any

from chisel_torch.cli.config import settle
from chisel_torch.cli.main import say
from chisel_torch.cli.methods import build_method, build_strategy, split_name
from chisel_torch.options import Simulate
from chisel_torch.report.plots import plot_splits
from chisel_torch.simulation import scenario, simulate
from chisel_torch.simulation.backends import running_on
from chisel_torch.simulation.runner import MEASURES


def plan(config: Simulate) -> tuple[dict[str, Any], dict[str, Any]]:
    """The scenarios and the methods by name. A method at one of several splits is named ``name@split``."""
    scenarios = {}
    methods = dict[str, Any]()
    for name, options in map(split_name, config.scenarios):
        title = " ".join([name, *(f"{key}={value}" for key, value in options.items() if key != "path")])
        scenarios[title] = scenario(name, **options)
    for name, given in config.methods.items():
        method = build_method(given) | {"oracle": given.oracle}
        if "direction" not in given.model_fields_set:  # A scenario may bring its own.
            del method["direction"]
        at_splits = {
            f"{name}@{split}": method | {"strategy": build_strategy(given.strategy, split=split)}
            for split in given.splits
        }
        methods |= at_splits or {name: method}
    return scenarios, methods


def main(flags: dict[str, Any]) -> None:
    config = settle(Simulate, flags)
    out = config.out and Path(config.out)
    scenarios, methods = plan(config)
    with running_on(config.backend, config.jobs):
        log = out / "runs.jsonl" if out else None
        table = simulate(
            scenarios,
            methods,
            config.runs,
            config.seed,
            jobs=config.jobs,
            log=log,
            progress=sys.stderr.isatty(),
        )
    shown = table[["scenario", "method", "runs"]].copy()
    for name in MEASURES[:-1]:
        shown[name] = [
            f"{mean:.4f} ({se:.4f})" for mean, se in zip(table[name], table[f"{name}_se"], strict=True)
        ]
    say(shown.assign(seconds=table["seconds"].round(3)).to_string(index=False))
    if out:
        table.to_csv(out / "results.csv", index=False)
        if any(method.splits for method in config.methods.values()):
            plot_splits(table).savefig(out / "splits.png", dpi=120)
        say(f"Standard errors are in brackets. Saved in {out}.")
