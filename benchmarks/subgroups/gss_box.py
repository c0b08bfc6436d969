"""The paper's box analysis of the GSS experiment, over ten seeds. Give the path of the data file."""

import sys

import pandas as pd

import chisel_torch as ct
from chisel_torch.simulation.real import gss_table

answers = gss_table(sys.argv[1])
imputed = answers.fillna(answers.median(numeric_only=True))
recipe = {
    "scorer": ct.scorers.BoxScorer(None, None),
    "strategy": ct.strategies.Paper(1000 / len(answers), boundary=False),
    "outcome": "intercept",
}
methods = {
    "the paper's recipe, missing numbers imputed": (imputed, recipe),
    "the paper's recipe, missing answers kept": (answers, recipe),
    "the default, at most five columns": (answers, {"scorer": ct.scorers.BoxScorer(max_columns=5)}),
}
for name, (table, method) in methods.items():
    study = ct.Study.from_frame(table, "y", "welfare", propensity="constant")
    results = [ct.chisel(study, 0.45, seed=seed, progress=False, **method) for seed in range(10)]
    found = [result for result in results if result.certified]
    print(f"{name}: {len(found)} of 10 certified")
    figures = pd.DataFrame([(each.share, each.estimate) for each in found], columns=["share", "estimate"])
    print(figures.agg(["mean", "sem", "min", "max"]))
    leaders = [column for each in found for column in each.region.rule.ranking(table)["column"][:4]]
    print("among the four most selective columns:", pd.Series(leaders).value_counts().to_dict(), flush=True)
