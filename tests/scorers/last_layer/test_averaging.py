"""Rules in the last layer, and their averaging with the smooth fit."""

import numpy as np
import pytest
import torch
from helpers import fitted, survey
from scipy.stats import multivariate_normal

import chisel_torch as ct
from chisel_torch import scorers
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.scorers.last_layer import solver
from chisel_torch.scorers.last_layer.conditions import search

RULES = {
    "a step in a skewed column": lambda x: x["income"] > 0.25,
    "a step that takes the gaps": lambda x: ~(x["income"] <= 3),
    "and": lambda x: (x["children"] >= 2) & x["area"].isin(["north", "west"]),
    "or": lambda x: (x["a"] > 0.7) | (x["children"] == 0),
}


@pytest.mark.parametrize("name", RULES)
def test_the_default_learns_a_rule_better_than_lines_and_curves_do(name):
    x, fresh = survey(900, 0), survey(3000, 1)
    effect, truth = (np.where(RULES[name](each), 0.7, -0.7) for each in (x, fresh))
    with_rules, without = (
        np.mean(
            (fitted(x, effect, x["b"], scorers.DefaultScorer(without=parts)).predict(fresh).effect - truth)
            ** 2
        )
        for parts in (("network",), ("network", "rules"))
    )
    assert with_rules < 0.06 and with_rules < 0.7 * without


@pytest.mark.parametrize(("column", "chosen"), [("area", ["north", "west"]), ("job", list("qsvw"))])
def test_the_likeliest_rule_is_the_true_set_of_categories(column, chosen):
    x = survey(900, 0)
    tabulator, truth = Tabulator.fit(x, ct.Study(x, x["a"] > 0).schema), x[column].isin(chosen).to_numpy()
    z, signal = torch.from_numpy(tabulator(x)), truth + np.random.default_rng(2).standard_normal(900)
    signal = torch.tensor((signal - signal.mean()) / signal.std() / 30).float()
    met = search(z, tabulator, signal[None], 1).rules(z, np.arange(1))(z)[:, 0].numpy()
    assert (met == truth).all() or (met != truth).all()


def test_a_users_backbone_gains_the_rules_too():
    x, fresh, rule = survey(900, 0), survey(3000, 1), RULES["and"]
    model = fitted(x, np.where(rule(x), 0.7, -0.7), scorer=scorers.NeuralScorer(epochs=2))
    assert np.mean((model.predict(fresh).effect > 0) == rule(fresh)) > 0.98


def test_a_rule_in_the_baseline_does_not_hide_a_smooth_effect():
    x, fresh = survey(3000, 0), survey(3000, 1)
    model = fitted(x, 0.4 * x["c"], 3.0 * RULES["and"](x))
    assert np.corrcoef(model.predict(fresh).effect, fresh["c"])[0, 1] > 0.9


def test_an_effect_that_follows_the_baseline_borrows_its_precision():
    rng = np.random.default_rng(0)
    x, fresh = rng.standard_normal((2, 800, 30))
    errors = [
        np.std(fitted(x, 0.05 * x.sum(1), 0.5 * x.sum(1), each).predict(fresh).effect - 0.05 * fresh.sum(1))
        for each in (scorers.DefaultScorer(), scorers.DefaultScorer(without=("rules",)))
    ]
    assert errors[0] < 0.6 * errors[1]


def test_the_evidence_is_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    design = np.c_[np.linalg.qr(np.c_[np.ones(60), rng.standard_normal(60)])[0][:, ::-1] * 8]
    y, forms = design @ [0.4, 0.2] + rng.standard_normal(60), solver.shapes(None, False)
    sites, memberships = solver.cold_start(2, forms)
    problem = solver.Problem(design.T @ design, design.T @ y, np.array([0, -1]), np.array([9.0]), forms)
    variances, shares = solver.slabs(forms)

    def density(variance):
        covariance = np.eye(60) + design @ np.diag([variance, 1 / sites[0, 0, 1]]) @ design.T
        return np.exp(
            multivariate_normal.logpdf(y, cov=covariance) - multivariate_normal.logpdf(y, cov=np.eye(60))
        )

    odds = 4 / 9  # Four lines are expected to matter, among nine.
    literal = (density(0.0) + odds * shares @ [density(each) for each in variances.ravel()]) / (1 + odds)
    assert solver.solve(problem, sites, memberships).evidence == pytest.approx(np.log(literal), abs=1e-3)
