"""Save a small run of each kind, and checkpoints taken mid-run, with the installed release.

    python tests/saved/write.py tests/saved/format-N
    python tests/public_names.py > tests/saved/public-names.json

Run it once, when a format is released. What it wrote is never written again.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parent.parent))

from saved.cases import checkpoints_of, runs_of, simulation, studies

import chisel_torch as ct
from chisel_torch.simulation import Scenario
from chisel_torch.simulation.catalogue import SCENARIOS
from chisel_torch.simulation.runner import _key
from chisel_torch.storage.folders import FORMAT
from chisel_torch.strategies import Checkpoint

folder, members, facts = Path(sys.argv[1]), {}, {}
for name, (data, options) in runs_of(FORMAT).items():
    torch.manual_seed(0)
    study = studies()[data]
    result = ct.chisel(study, progress=False, **options())
    members[name] = result.region.contains(study.x, study.cluster)
    assert 0 < members[name].mean() < 1, name
    result.save(folder / name)
    facts[name] = {"estimate": result.estimate, "share": result.share, "tests": len(result.history)}
    facts[f"{name} verdict"] = {
        "bound": result.bound,
        "settings": ct.load(folder / name, allow_pickle=True).settings,
    }
    if result.region.arms:
        members[f"{name} arms"] = result.region.best_arm(study.x)
    if result.predictor is not None:
        members[f"{name} predicted"] = result.predict(study.x).astype(np.float32)
    if len(result.findings) > 1:
        members[f"{name} second"] = result.findings[1].region.contains(study.x, study.cluster)
    if rule := result.region.rule:
        facts[f"{name} rule"] = {"text": str(rule), "json": rule.to_dict()}

save = Checkpoint.save
for name, (data, options, is_due) in checkpoints_of(FORMAT).items():

    def save_and_stop(self, chiseler, *arguments, name=name, data=data, is_due=is_due):
        save(self, chiseler, *arguments)
        if is_due(chiseler):
            members[name] = chiseler.region.contains(studies()[data].x, studies()[data].cluster)
            members[f"{name} revealed"] = chiseler.revealed().index
            facts[name] = {"alpha_spent": chiseler.alpha_spent}
            raise KeyboardInterrupt

    Checkpoint.save = save_and_stop
    torch.manual_seed(0)
    with suppress(KeyboardInterrupt):
        ct.chisel(studies()[data], progress=False, checkpoint=folder / name, **options())
    assert name in facts, f"{name} ran to its end"

facts["log"] = {"utility": simulation(folder / "runs.jsonl")["utility"][0]}
keys = {name: _key(each, {}, 0) for name, each in SCENARIOS.items() if isinstance(each, Scenario)}
(folder / "scenario-keys.json").write_text(json.dumps(keys, indent=1) + "\n")
np.savez_compressed(folder / "members.npz", **members)
(folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")
