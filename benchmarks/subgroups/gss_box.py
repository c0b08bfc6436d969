"""The paper's box analysis of the GSS experiment, beside the default's box."""

import pandas as pd

import chisel_torch as ct
from benchmarks.common import DATA, chosen_parts, run, with_error
from chisel_torch.simulation.real import gss_table

#: The paper's cutoff, and the rows that it reveals first.
CUTOFF = 0.45
FIRST_ROWS = 1000


def answers():
    return gss_table(DATA / "gss_welfare.csv.gz")


def show(table, seeds, **method):
    study = ct.Study.from_frame(table, "y", "welfare", propensity="constant", strata="year")
    results = [run(study, CUTOFF, seed, **method) for seed in seeds]
    found = [result for result in results if result.certified]
    print(f"{len(found)} of {len(results)} certified")
    print(f"share {with_error([each.share for each in found])}")
    print(f"estimate {with_error([each.estimate for each in found])}")
    leaders = [column for each in found for column in each.region.rule.ranking(table)["column"][:4]]
    print("among the four most selective columns:", pd.Series(leaders).value_counts().to_dict(), flush=True)


def show_recipe(table, seeds):
    strategy = ct.strategies.Paper(FIRST_ROWS / len(table), boundary=False)
    show(table, seeds, scorer=ct.scorers.BoxScorer(None, None), strategy=strategy, outcome="intercept")


def recipe_with_imputation(seeds):
    table = answers().dropna(subset="family16")  # Those rows got a form without the question.
    show_recipe(table.fillna(table.median(numeric_only=True)), seeds)


def recipe(seeds):
    show_recipe(answers(), seeds)


def default(seeds):
    show(answers(), seeds, scorer=ct.scorers.BoxScorer(max_columns=5))


RUNS = {recipe_with_imputation: 10, recipe: 10, default: 5}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        print(part.__name__, end=": ")
        part(seeds)
