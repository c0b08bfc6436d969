"""The demo on twenty seeds, and on twenty new assignments of its programme."""

import sys

import chisel_torch as ct
from benchmarks.common import ROOT, with_error

sys.path.insert(0, str(ROOT / "examples"))
from demo_data import effect, planted

for title, assignment in (("seeds", lambda seed: 0), ("assignments", lambda seed: seed)):
    proper = too_high = 0
    bounds = []
    for seed in range(1000, 1020):
        table = planted(assignment(seed))
        study = ct.Study.from_frame(table, "kg_lost", "programme", propensity=0.5)
        result = ct.chisel(study, 4, shape="box", seed=seed, progress=False)
        inside = result.region.contains(table)
        proper += 0.1 <= inside.mean() <= 0.85
        too_high += result.bound > effect(table)[inside].mean()
        bounds.append(result.bound)
    print(f"{proper} of 20 {title} certify 10% to 85% of rows, and {too_high} bounds are too high")
    print(f"Their mean bound is {with_error(bounds)}")
