"""The paper's box analysis of the GSS experiment, over ten seeds. Give the path of the data file."""

import sys

import pandas as pd

import chisel_torch as ct
from chisel_torch.simulation.real import gss_table

table = gss_table(sys.argv[1])
study = ct.Study.from_frame(table, "y", "welfare", propensity="constant")
split = 1000 / len(table)
methods = {
    "paper": {
        "scorer": ct.scorers.BoxScorer(None, None),
        "strategy": ct.strategies.Paper(split, boundary=False),
    },
    "distilled": {"scorer": ct.scorers.BoxScorer(max_columns=4), "strategy": ct.strategies.Paper(split)},
}
for name, method in methods.items():
    results = [ct.chisel(study, 0.45, seed=seed, progress=False, **method) for seed in range(10)]
    found = [result for result in results if result.certified]
    print(f"{name}: {len(found)} of 10 certified")
    print(
        pd.DataFrame([(each.share, each.estimate) for each in found], columns=["share", "estimate"]).agg(
            ["mean", "sem", "min", "max"]
        )
    )
    leaders = [column for each in found for column in each.region.rule.ranking(table)["column"][:4]]
    print("among the four most selective columns:", pd.Series(leaders).value_counts().to_dict())
    print(
        *(each.region.rule for each in found[:2] if len(each.region.rule.conditions) <= 4),
        sep="\n",
        flush=True,
    )
