import threading
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from helpers import error_rate, first, frame_study, margin, run, shifted, trial, trial_frame

import chisel_torch as ct
from chisel_torch.scorers import Model, Prediction, QuickScorer, Scorer, pseudo_outcomes
from chisel_torch.strategies import Adaptive, Bonferroni, DataSplitting, Paper, Searches, Strategy
from chisel_torch.strategies import all_rows as all_rows_module
from chisel_torch.strategies import everyone as everyone_module
from chisel_torch.strategies import instances as instances_module
from chisel_torch.strategies import searches as searches_module
from chisel_torch.strategies.everyone import AfterFailure
from chisel_torch.strategies.plans import Plan


def null(rng, n=300):
    return ct.Study(rng.standard_normal((n, 3)), rng.standard_normal(n), rng.integers(2, size=n), 0.5)


def faint(seed=0, n=1200):
    """Among so many columns, no search by QuickScorer comes near the full-data model."""
    rng = np.random.default_rng(seed)
    x, arm = rng.standard_normal((n, 40)), rng.integers(2, size=n)
    return ct.Study(x, arm * (0.8 * x[:, 0] - 0.1) + rng.standard_normal(n), arm, 0.5)


def same(one, other, x):
    pd.testing.assert_frame_equal(one.history, other.history)
    assert one.searches == other.searches and one.settings == other.settings
    assert np.array_equal(one.reveal_step, other.reveal_step)
    assert np.array_equal(one.region.contains(x), other.region.contains(x))
    assert np.array_equal(one.predict(x), other.predict(x))


@dataclass
class Lookup(Model):
    known: dict

    def predict(self, x):
        return Prediction(np.array([self.known.get(each, each / 100) for each in x[:, 0].tolist()]))


class Remembering(Scorer):
    """Never forgets a row, and predicts its own outcome for it."""

    def __init__(self):
        self.memory = {}

    def update(self, chiseler):
        rows = chiseler.revealed()
        self.memory.update(zip(rows.x[:, 0].tolist(), pseudo_outcomes(rows).tolist(), strict=True))
        return Lookup(dict(self.memory))


def with_global_memory():
    memory = {}

    class Global(Scorer):
        def update(self, chiseler):
            rows = chiseler.revealed()
            memory.update(zip(rows.x[:, 0].tolist(), pseudo_outcomes(rows).tolist(), strict=True))
            mean = np.mean(list(memory.values()))
            return Lookup({key: value + mean / 10 for key, value in memory.items()})

    return Global()


def test_levels_are_fixed_by_the_pilot_and_add_up_to_alpha():
    levels = []
    for shift in (0.0, -3.0):
        study = faint()
        first_run = run(study, scorer=QuickScorer(), strategy=Searches(5))
        study = shifted(study, shift * study.treatment * (first_run.reveal_step != 0))
        result = run(study, scorer=QuickScorer(), strategy=Searches(5))
        assert result.certified == (shift == 0)
        levels.append([row["alpha"] for row in result.searches])
    assert levels[0] == levels[1][: len(levels[0])]
    assert sum(levels[1]) == pytest.approx(0.05) and result.settings["alpha_spent"] <= 0.05 + 1e-12


@pytest.mark.parametrize(("cutoff", "most"), [(-0.1, 0.19), (3.0, 0.57)])
def test_a_pilot_in_which_most_rows_lose_gives_one_search_most_of_the_alpha(cutoff, most):
    result = run(null(np.random.default_rng(0), 600), cutoff, scorer=QuickScorer())
    everyone = sum(row["alpha"] for row in result.searches if row["name"] == "everyone")
    shares = [row["alpha"] / (0.05 - everyone) for row in result.searches if row["name"] != "everyone"]
    assert max(shares) == pytest.approx(most, abs=0.005)
    assert sum(shares) == pytest.approx(0.954, abs=0.001)  # The rest is that of the high training fractions.


def test_searches_share_the_pilot_and_differ_after_it():
    seen = []

    def watching(chiseler, scorer):
        pilot = frozenset(chiseler.revealed().index)
        chiseler.reveal_random(100)
        seen.append((chiseler.alpha, pilot, frozenset(chiseler.revealed().index)))

    run(faint(), scorer=QuickScorer(), strategy=Searches(4, watching))
    levels, pilots, later = zip(*seen, strict=True)
    assert levels == (0.0125,) * 4 and len(set(pilots)) == 1 and len(pilots[0]) == 60 and len(set(later)) == 4


def test_the_error_is_at_most_alpha_and_would_not_be_if_each_search_had_all_of_it(monkeypatch):
    options = {"scorer": QuickScorer(), "strategy": Searches(6, DataSplitting())}
    assert error_rate(null, 70, **options) <= 0.05 + margin(70)
    monkeypatch.setattr(Plan, "levels", lambda plan, alpha: [alpha] * len(plan.searches))
    assert error_rate(null, 70, **options) > 0.05 + margin(70)


def test_searches_that_repeat_a_failed_test_of_everyone_keep_the_error_and_would_not_with_its_level(
    monkeypatch,
):
    options = {"scorer": QuickScorer(), "strategy": Searches(5), "alpha": 0.3}
    monkeypatch.setattr(everyone_module, "_SHARE", 9.0)  # The most that it can have, whatever the pilot.
    assert error_rate(null, 40, **options) <= 0.3 + margin(40, 0.3)
    keeping = AfterFailure.run
    monkeypatch.setattr(
        AfterFailure, "run", lambda search, job: keeping(search, replace(job, alpha=job.alpha + search.level))
    )
    assert error_rate(null, 40, **options) > 0.3 + margin(40, 0.3)


def test_the_failed_test_of_everyone_lowers_critical_values_and_is_in_the_history_once(monkeypatch):
    study = null(np.random.default_rng(0), 1000)
    study = shifted(study, 0.03 * study.treatment)
    result = run(study, scorer=QuickScorer(), strategy=Searches(2))
    assert not result.history["rejected"][0] and (result.history["share"] == 1).sum() == 1
    assert result.settings["alpha_spent"] <= 0.05 and len(result.path["tests"]) == len(result.history)
    monkeypatch.setattr(AfterFailure, "run", lambda search, job: search.search.run(job))
    plain = run(study, scorer=QuickScorer(), strategy=Searches(2))
    assert result.history["n"][1] == plain.history["n"][1]
    assert result.history["critical_value"][1] < plain.history["critical_value"][1]


def test_searches_that_end_at_their_repeat_leave_the_facts_of_the_failed_test(monkeypatch):
    def passing(search, chiseler, scorer, state):
        assert chiseler.test(search.level)
        return False

    study = null(np.random.default_rng(0), 1000)
    study = shifted(study, 0.03 * study.treatment)
    gaining = null(np.random.default_rng(0), 1000)
    gaining = shifted(gaining, gaining.treatment)
    repeat = AfterFailure.run
    monkeypatch.setattr(AfterFailure, "step", passing)
    monkeypatch.setattr(AfterFailure, "run", lambda search, job: repeat(search, replace(job, study=gaining)))
    result = run(study, scorer=QuickScorer(), strategy=Searches(2))
    assert not result.certified and list(result.history["rejected"]) == [False]
    assert result.settings["standard_error"] == pytest.approx(2 * study.y.std() / 1000**0.5, rel=0.15)
    assert "would have needed" in str(result)


def test_once_everyone_passes_the_searches_have_half_of_its_level():
    result = run(faint(), -0.3, scorer=QuickScorer(), strategy=Searches(2))
    everyone, search, *_ = result.searches
    assert everyone["certified"] and 2 * search["alpha"] <= min(
        everyone["alpha"] / 2, 0.05 - everyone["alpha"]
    )


@pytest.mark.parametrize("strategy", [Searches(3, DataSplitting()), Bonferroni(base=Paper(refit=0.5))])
@pytest.mark.long("strategy1")
def test_rule_11_nothing_that_one_search_learns_reaches_another(strategy, monkeypatch):
    def errors():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ct.ChiselWarning)
            studies = (null(np.random.default_rng(seed), 600) for seed in range(15))
            return sum(run(study, scorer=Remembering(), strategy=strategy).certified for study in studies)

    assert errors() <= 3  # Four or more of 15 has a chance of 0.005.
    monkeypatch.setattr(instances_module, "fresh_copy", lambda scorer, logs: scorer)
    assert errors() >= 12


def test_rule_11_the_users_scorer_is_left_untouched():
    scorer = Remembering()
    run(trial(), scorer=scorer)
    assert scorer.memory == {}


def test_rule_11_copies_that_share_a_memory_get_one_search_and_no_masked_row(monkeypatch):
    def results():
        return [run(null(np.random.default_rng(seed)), scorer=with_global_memory()) for seed in range(10)]

    found = results()
    assert sum(each.certified for each in found) <= 2 and all(each.searches is None for each in found)
    with pytest.raises(ct.InputError, match="share what they learn"):
        found[0].predict(np.zeros((1, 3)))
    monkeypatch.setattr(searches_module, "why_copies_may_share", lambda job, pilot: None)
    assert all(each.certified for each in results())


def test_rule_11_a_scorer_that_cannot_be_checked_gets_one_search():
    class NeedsRows(QuickScorer):
        def update(self, chiseler):
            assert len(chiseler.revealed()) >= 50
            return super().update(chiseler)

    result = run(trial(), scorer=NeedsRows())
    assert result.certified and result.searches is None
    with pytest.raises(ct.InputError, match="could not be checked on 15 rows"):
        result.predict(trial().x)


def test_rule_11_each_search_has_its_own_copy_of_the_base_strategy():
    known_at_start = []

    class Hoarding(Strategy):
        def __init__(self, lock=None):
            self.rows, self.lock = [], lock

        def step(self, chiseler, scorer, state):
            known_at_start.append(len(self.rows))
            self.rows += chiseler.revealed().index.tolist()
            return False

    run(trial(), scorer=QuickScorer(), strategy=Searches(3, Hoarding()))
    assert known_at_start == [0, 0, 0]
    run(trial(), scorer=QuickScorer(), strategy=Searches(3, Hoarding(threading.Lock())))
    assert len(known_at_start) == 4


def test_rule_12_the_model_of_all_rows_changes_no_reveal_cut_or_level():
    def paths(sign):
        seen = []

        class Signed(QuickScorer):
            def update(self, chiseler):
                model = super().update(chiseler)
                if chiseler.n_masked:
                    seen.append((chiseler.alpha, chiseler.revealed().index.tolist()))
                    return model
                return type(model)(sign * model.slopes, model.intercept)

        result = run(faint(), scorer=Signed())
        return seen, [row["name"] for row in result.searches if row["reported"]]

    (right, chosen), (wrong, other) = paths(1), paths(-1)
    assert right == wrong and chosen != other


def test_rule_12_a_search_would_err_if_it_got_the_scorer_of_all_rows(monkeypatch):
    def errors():
        studies = (null(np.random.default_rng(seed)) for seed in range(10))
        return sum(run(study, scorer=Remembering()).certified for study in studies)

    assert errors() <= 2
    monkeypatch.setattr(all_rows_module, "fresh_learner", lambda scorer: scorer)
    assert errors() <= 2  # It is fitted last, so even a memory that it shares comes too late.
    monkeypatch.setattr(searches_module, "is_self_contained", lambda scorer: True)
    assert errors() == 10


def test_the_reported_region_has_the_most_predicted_gain_and_its_own_history():
    study = faint()
    result = run(study, scorer=QuickScorer(), strategy=Searches(6))
    table = pd.DataFrame(result.searches)
    (reported,) = table[table["reported"]].itertuples()
    predicted, inside = result.predict(study.x), result.region.contains(study.x)
    assert table["certified"].sum() > 1 and reported.gain == table["gain"].max() and reported.overlap == 1
    assert reported.gain == pytest.approx(predicted[inside].sum() / predicted.clip(0).sum())
    last = result.history.iloc[-1]
    assert (
        last["rejected"] and last["estimate"] == result.estimate and last["n"] == sum(result.reveal_step < 0)
    )
    assert inside[result.reveal_step < 0].all() and len(result.path["tests"]) == len(result.history)
    alone = run(study, scorer=QuickScorer(), strategy=Adaptive())
    assert len(result.summary().splitlines()) == len(alone.summary().splitlines())


def test_the_share_of_a_large_split_is_counted_on_all_rows():
    study = trial(2000)
    result = run(study, scorer=QuickScorer(), strategy=Searches(2, DataSplitting(0.9)))
    assert result.share == pytest.approx(result.region.contains(study.x).mean())
    assert result.share == result.history["share"].iloc[-1] != result.history["n"].iloc[-1] / 200
    assert [row["share"] for row in result.searches if row["reported"]] == [result.share]


def test_later_searches_are_skipped_once_a_region_is_near_the_best():
    result = run(trial(3000), scorer=QuickScorer(), strategy=Searches(8))
    assert result.settings["searches"] == 8 and result.searches[-1]["name"] == "search 1"


def test_where_everyone_gains_everyone_is_certified_with_no_search():
    result = run(trial(2000), -4, scorer=QuickScorer())
    assert "whole population" in result.summary() and [row["name"] for row in result.searches] == ["everyone"]
    subgroup_only = run(trial(2000), -4, scorer=QuickScorer(), strategy=Searches(base=Adaptive(whole=False)))
    assert subgroup_only.searches[0]["name"] == "search 1"


@pytest.mark.parametrize("study", [faint(n=300), trial(2000)], ids=["every search", "stopped early"])
def test_jobs_do_not_change_the_result(study):
    same(*(run(study, scorer=QuickScorer(), strategy=Searches(jobs=jobs)) for jobs in (1, 2)), study.x)


@pytest.mark.parametrize("steps", [1, 4, 9, 12])
def test_an_interrupted_run_resumes_with_the_same_result(steps, tmp_path, monkeypatch):
    study, step, taken = faint(), Adaptive.step, []
    whole = run(study, scorer=QuickScorer())

    def interrupted(*arguments):
        taken.append(1)
        if len(taken) == steps:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(Adaptive, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(study, scorer=QuickScorer(), checkpoint=tmp_path)
    strategies = ({"strategy": each} for each in (Searches(9), Bonferroni(), Adaptive()))
    for change in ({"seed": 1}, {"alpha": 0.04}, *strategies):
        with pytest.raises(ct.InputError, match="different"):
            run(study, scorer=QuickScorer(), checkpoint=tmp_path, **change)
    same(whole, run(study, scorer=QuickScorer(), checkpoint=tmp_path), study.x)


def test_the_checkpoint_of_one_search_resumes_as_one_and_never_as_several(tmp_path):
    study = faint()
    one = run(study, scorer=QuickScorer(), strategy=Adaptive(), checkpoint=tmp_path)
    assert run(study, scorer=QuickScorer(), checkpoint=tmp_path).history.equals(one.history)
    with pytest.raises(ct.InputError, match="different"):
        run(study, scorer=QuickScorer(), strategy=Searches(4), checkpoint=tmp_path)


class Locked(QuickScorer):
    def __init__(self):
        self.lock = threading.Lock()


def test_a_scorer_that_cannot_be_copied_runs_one_search():
    study = trial()
    result = run(study, scorer=Locked())
    assert result.history.equals(run(study, scorer=QuickScorer(), strategy=Adaptive()).history)
    with pytest.raises(ct.InputError, match="cannot be copied"):
        result.predict(study.x)
    with pytest.warns(ct.ChiselWarning, match="only the first"):
        assert run(study, scorer=Locked(), strategy=Bonferroni((0.2, 0.4))).certified


def test_a_scorer_that_cannot_fit_all_rows_is_ranked_by_the_bound():
    class NeedsMasked(QuickScorer):
        def update(self, chiseler):
            assert chiseler.n / chiseler.n_masked > 1
            return super().update(chiseler)

    result = run(trial(), scorer=NeedsMasked())
    table = pd.DataFrame(result.searches)
    assert table["reported"][(table["bound"] * table["share"]).idxmax()] and result.module is None
    with pytest.raises(ct.InputError, match="ZeroDivisionError"):
        result.predict(trial().x)


def test_a_function_that_learns_nothing_needs_one_search():
    study = trial()
    result = run(study, scorer=first)
    assert result.history.equals(run(study, scorer=first, strategy=Adaptive()).history)
    assert np.array_equal(result.predict(study.x), study.x[:, 0])


def test_a_warning_that_every_search_gives_is_given_once():
    class Noisy(Strategy):
        def step(self, chiseler, scorer, state):
            warnings.warn("from a search", RuntimeWarning, stacklevel=1)
            return False

    with pytest.warns(RuntimeWarning) as caught:
        run(trial(), scorer=QuickScorer(), strategy=Searches(3, Noisy()))
    assert len(caught) == 1


def test_a_run_has_one_progress_bar(monkeypatch):
    from tqdm.auto import tqdm

    shown, start = [], tqdm.__init__

    def counted(self, *arguments, **options):
        shown.append(not options.get("disable"))
        start(self, *arguments, **options)

    monkeypatch.setattr(tqdm, "__init__", counted)
    ct.chisel(faint(), scorer=QuickScorer())
    assert sum(shown) == 1 < len(shown)


def test_the_report_shows_each_search_and_their_overlap(tmp_path):
    result = run(frame_study(trial_frame(500)), shape="box")
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.count("<td>reported</td>") == 1 and "Overlap" in page
    assert all(row["name"].capitalize() in page for row in result.searches)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "count"),
        ({"count": "many"}, "count"),
        ({"base": Bonferroni()}, "one search"),
        ({"jobs": 0}, "jobs"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ct.InputError, match=message):
        Searches(**options)
