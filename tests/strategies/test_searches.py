import threading
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from helpers import error_rate, first, frame_study, margin, run, shifted, trial, trial_frame

import chisel_torch as ct
from chisel_torch.scorers import Model, Prediction, QuickScorer, Scorer, pseudo_outcomes
from chisel_torch.strategies import Adaptive, Bonferroni, DataSplitting, Paper, Searches, Strategy, Together
from chisel_torch.strategies import searches as searches_module
from chisel_torch.strategies.base import Search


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


def test_each_search_learns_from_rows_that_the_others_keep_and_has_alpha_by_what_it_keeps():
    seen = {}

    class Watching(QuickScorer):
        def update(self, chiseler):
            seen.setdefault(chiseler.alpha, set(chiseler.revealed().index))
            return super().update(chiseler)

    run(null(np.random.default_rng(0), 1000), 0.5, scorer=Watching())
    levels = [level for level in seen if level < 0.05]
    one, two, three = (seen[level] for level in levels)
    assert levels == pytest.approx(0.05 * np.array([0.85, 0.68, 0.3]) / 1.83)
    assert [len(one), len(two), len(three)] == [150, 320, 700]
    assert len(one & two) == len(one & three) == 50 and len(one | two | three) == 1000


def test_a_pilot_in_which_most_rows_lose_gives_one_search_most_of_the_alpha():
    result = run(null(np.random.default_rng(0), 1000), 3.0, scorer=QuickScorer())
    assert [row["alpha"] / 0.05 for row in result.searches] == pytest.approx([0.86, 0.1, 0.04], abs=0.005)


def test_a_scorer_says_which_searches_it_needs():
    class Modest(QuickScorer):
        def needs(self, schema, rows):
            return ct.scorers.Needs(0.5, 0.8, searches=2, cuts=False)

    result = run(null(np.random.default_rng(0), 1000), 3.0, scorer=Modest())
    assert [row["alpha"] for row in result.searches] == pytest.approx([0.05 * 5 / 8, 0.05 * 3 / 8])
    assert result.path["revealed"][2] == 0.5


def test_an_exact_test_stays_exact_in_a_sequence_of_tests_and_still_has_a_curve():
    x = np.random.default_rng(0).standard_normal((2000, 3))
    study = ct.Study(x, np.random.default_rng(1).random(2000) < 0.5 + 0.45 * np.tanh(x[:, 0]))
    result = run(study, 0.5, scorer=QuickScorer())
    assert result.exact and result.test == "binomial" and len(result.curve) > 2
    nothing = run(study, 0.99, scorer=QuickScorer(), strategy=Searches(2))
    assert nothing.settings["searches"] == 2 and nothing.settings["alpha_spent"] <= 0.05 + 1e-12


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
    own_job = Search.job
    monkeypatch.setattr(Search, "job", lambda search, job: own_job(replace(search, alpha=job.alpha), job))
    assert error_rate(null, 70, **options) > 0.05 + margin(70)


def test_a_failed_overall_test_is_first_in_the_history():
    study = null(np.random.default_rng(0), 1000)
    result = run(shifted(study, 0.03 * study.treatment), scorer=QuickScorer(), strategy=Searches(2))
    assert result.searches[0]["name"] == "everyone" and result.history["n"][0] == 950
    assert not result.certified and len(result.path["tests"]) == len(result.history) == 2
    assert result.settings["standard_error"] == pytest.approx(2 * study.y.std() / 1000**0.5, rel=0.15)


@pytest.mark.parametrize("strategy", [Searches(3, DataSplitting()), Bonferroni(base=Paper(refit=0.5))])
@pytest.mark.long("strategy1")
def test_rule_11_nothing_that_one_search_learns_reaches_another(strategy, monkeypatch):
    def errors():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ct.ChiselWarning)
            studies = (null(np.random.default_rng(seed), 600) for seed in range(15))
            return sum(run(study, scorer=Remembering(), strategy=strategy).certified for study in studies)

    assert errors() <= 3  # Four or more of 15 has a chance of 0.005.
    monkeypatch.setattr(Remembering, "clone", lambda scorer: scorer)
    for module in ("searches", "combinations"):
        monkeypatch.setattr(f"chisel_torch.strategies.{module}.why_one_search", lambda *_: None)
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
    monkeypatch.setattr(searches_module, "why_one_search", lambda *_: None)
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


@pytest.mark.long
def test_rule_12_a_search_would_err_if_it_got_the_scorer_of_all_rows(monkeypatch):
    def errors():
        studies = (null(np.random.default_rng(seed)) for seed in range(10))
        return sum(run(study, scorer=Remembering()).certified for study in studies)

    assert errors() <= 2
    memory = {}

    def remembering_all_rows(scorer, chiseler):
        scorer.memory |= memory
        model = update(scorer, chiseler)
        memory.update(scorer.memory if not chiseler.n_masked else {})
        return model

    update = Remembering.update
    monkeypatch.setattr(Remembering, "update", remembering_all_rows)
    assert errors() <= 2  # It is fitted last, so even a memory that it shares comes too late.
    memory.clear()
    monkeypatch.setattr(Remembering, "is_self_contained", lambda scorer: True)
    assert errors() == 10


def test_the_reported_region_has_the_most_predicted_gain_and_its_own_history():
    study = faint()
    result = run(study, scorer=QuickScorer(), strategy=Searches(6))
    table = pd.DataFrame(result.searches)
    (reported,) = table[table["reported"]].itertuples()
    predicted, inside = result.predict(study.x), result.region.contains(study.x)
    assert (
        table["certified"].sum() > 1 and reported.gain >= table["gain"].max() - 0.01 and reported.overlap == 1
    )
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


def test_where_everyone_gains_everyone_is_certified_and_one_search_gives_the_curve():
    result = run(trial(2000), -4, scorer=QuickScorer())
    assert "whole population" in result.summary() and len(result.findings) == 1
    assert [row["name"] for row in result.searches] == ["everyone", "search 1"]
    assert (
        result.curve["share"].iloc[0] < 0.1
        and result.curve["share"].tolist().index(1) == len(result.curve) - 1
    )
    subgroup_only = run(trial(2000), -4, scorer=QuickScorer(), strategy=Searches(base=Adaptive(whole=False)))
    assert subgroup_only.searches[0]["name"] == "search 1"


@pytest.mark.parametrize("study", [faint(n=300), trial(2000)], ids=["every search", "stopped early"])
def test_jobs_do_not_change_the_result(study):
    same(*(run(study, scorer=QuickScorer(), strategy=Searches(jobs=jobs)) for jobs in (1, 2)), study.x)


@pytest.mark.parametrize("steps", [1, 3, 6, 9])
def test_an_interrupted_run_resumes_with_the_same_result(steps, tmp_path, monkeypatch):
    study, step, taken = faint(), Together.step, []
    whole = run(study, scorer=QuickScorer())

    def interrupted(*arguments):
        taken.append(1)
        if len(taken) == steps:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(Together, "step", interrupted)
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
    assert result.certified
    assert result.searches is None
    assert result.settings["alpha_spent"] == pytest.approx(0.05)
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
    assert result.settings["searches"] == 1 and result.path["revealed"][-2] == 0.1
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
