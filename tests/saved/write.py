"""Save a small run of each kind, and checkpoints taken mid-run, with the installed release.

    python tests/saved/write.py tests/saved/format-N

Run it once, when a format is released. What it wrote is never written again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parent.parent))

from saved.cases import CHECKPOINTS, RUNS, simulation, studies

import chisel_torch as ct
from chisel_torch.strategies import Checkpoint

folder, members, facts = Path(sys.argv[1]), {}, {}
for name, (data, options) in RUNS.items():
    torch.manual_seed(0)
    study = studies()[data]
    result = ct.chisel(study, progress=False, **options())
    members[name] = result.region.contains(study.x)
    assert 0 < members[name].mean() < 1, name
    result.save(folder / name)
    facts[name] = {"estimate": result.estimate, "share": result.share, "tests": len(result.history)}

save = Checkpoint.save
for name, (options, is_due) in CHECKPOINTS.items():

    def save_and_stop(self, chiseler, *arguments, name=name, is_due=is_due):
        save(self, chiseler, *arguments)
        if is_due(chiseler):
            members[name] = chiseler.region.contains(studies()["faint"].x)
            members[f"{name} revealed"] = chiseler.revealed().index
            facts[name] = {"alpha_spent": chiseler.alpha_spent}
            raise KeyboardInterrupt

    Checkpoint.save = save_and_stop
    torch.manual_seed(0)
    try:
        ct.chisel(studies()["faint"], progress=False, checkpoint=folder / name, **options())
    except KeyboardInterrupt:
        continue
    raise AssertionError(f"{name} ran to its end")

facts["log"] = {"utility": simulation(folder / "runs.jsonl")["utility"][0]}
np.savez_compressed(folder / "members.npz", **members)
(folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")
