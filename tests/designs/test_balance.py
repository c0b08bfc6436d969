"""Designs that would void the guarantee are refused before any row is revealed, and sound ones stay quiet."""

import warnings

import numpy as np
import pandas as pd
import pytest

import chisel_torch as ct

N = 480


def table(seed=0, n=N, share=0.5):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {"age": rng.integers(20, 80, n), "y": rng.standard_normal(n), "arm": 1 * (rng.random(n) < share)}
    )


def study(frame, outcome="y", **options):
    return ct.Study.from_frame(frame, outcome, "arm", **{"propensity": 0.5} | options)


def by_phase():
    phase = np.repeat(["early", "late"], N // 2)
    return table(share=np.where(phase == "early", 0.75, 0.25)).assign(phase=phase)


def grouped(size, name):
    frame = table()
    return frame.assign(**{name: np.arange(N) // size, "arm": frame["arm"][::size].to_numpy().repeat(size)})


def uneven_blocks():
    block = np.arange(N) // 12
    return table().assign(block=block, arm=np.arange(N) % 12 < 3 + 6 * (block % 2))


DOUBTS = {
    "share": (lambda: study(table(share=0.7)), r"0.500, but a share of 0\.\d+ is treated"),
    "phase": (lambda: study(by_phase()), "follows 'phase'.*strata"),
    "a share at p = 0.0003": (
        lambda: study(table().assign(arm=np.arange(N) < 280).sample(frac=1, random_state=0)),
        "share of 0.583",
    ),
    "an unused phase": (
        lambda: study(by_phase().sample(frac=1, random_state=0), covariates=["age"]),
        "follows 'phase'.*no covariate",
    ),
    "an unused column in order": (
        lambda: study(by_phase().rename(columns={"phase": "v7"}), covariates=["age"]),
        "follows 'v7'.*no covariate",
    ),
    "an unused date": (
        lambda: study(
            by_phase()
            .assign(enrolled=pd.date_range("2024-01-01", periods=N).astype(str))
            .drop(columns="phase"),
            covariates=["age"],
        ),
        "follows 'enrolled'",
    ),
    "small strata": (lambda: study(uneven_blocks(), strata="block"), "differs between the strata"),
    "small blocks, undeclared": (lambda: study(uneven_blocks().astype({"block": str})), "follows 'block'"),
    "values": (lambda: study(table().eval("weight = age + 30 * arm")), "'weight'.*--exclude"),
    "gaps": (
        lambda: study((t := table()).assign(lab=t["age"].mask(t["arm"] * t["age"] > 45))),
        "follows 'lab'",
    ),
    "array": (
        lambda: ct.Study((t := table()).eval("age + 30 * arm").to_numpy(), t["y"], t["arm"], 0.5),
        "follows 0",
    ),
}


@pytest.mark.parametrize("name", DOUBTS)
def test_arms_that_contradict_the_design_are_refused(name):
    build, message = DOUBTS[name]
    with pytest.raises(ct.DesignError, match=message):
        build()


def test_the_user_can_say_that_a_column_came_after_treatment():
    with pytest.raises(ct.DesignError, match=r"strata=.*after_treatment="):
        study(by_phase(), covariates=["age"])
    found = study(by_phase(), after_treatment=["phase"])
    assert list(found.x) == ["age"] and found.notes == []
    with pytest.raises(ct.InputError, match="'phase' was measured after treatment"):
        study(by_phase(), covariates=["age", "phase"], after_treatment=["phase"])


def test_declared_clusters_must_be_those_that_got_the_arms():
    frame = grouped(12, "school").assign(room=np.arange(N) // 4)
    with pytest.raises(ct.DesignError, match="same 'school' are in the same arm"):
        study(frame, cluster="room")


def test_covariates_that_together_tell_the_arm_are_refused():
    frame = table().assign(price=lambda t: t["age"] // 5, paid=lambda t: t["price"] - t["arm"])
    with pytest.raises(ct.DesignError, match="'price', 'paid' tell the arm"):
        study(frame, covariates=["price", "paid"])


COPIES = {
    "dose": lambda t: t["arm"] * t["age"],
    "label": lambda t: np.where(t["arm"], "tablet", "none"),
    "gaps": lambda t: t["age"].where(t["arm"] == 1),
    "flipped": lambda t: 7 - t["arm"],
}


@pytest.mark.parametrize("name", COPIES)
def test_a_covariate_that_tells_the_arm_is_refused_unless_it_is_left_out(name):
    frame = table().assign(given=COPIES[name])
    with pytest.raises(ct.InputError, match=r"'given' tells the arm.*--exclude"):
        study(frame)
    assert study(frame, covariates=["age"]).notes == []


def test_a_propensity_that_is_wrong_within_strata_is_refused():
    with pytest.raises(ct.InputError, match=r"'phase'.*'(early|late)'.*constant"):
        study(by_phase(), strata="phase")
    assert study(by_phase(), strata="phase", propensity="constant").notes == []


def test_a_follow_up_time_is_refused_until_its_flag_is_given_or_declined():
    frame = table().assign(days=lambda t: 10 * t["age"] + t["y"], death=lambda t: t["y"] > 0)
    with pytest.raises(ct.DesignError, match=r"'days'.*'death' like its event flag.*event=False"):
        study(frame, "days", covariates=["age"])
    assert study(frame, "days", covariates=["age"], event=False).follow_up is None
    assert study(frame, "days", covariates=["age"], event="death", horizon=400).follow_up
    assert not study(frame.rename(columns={"death": "marital_status"}), "days", covariates=["age"]).notes


def test_a_flag_that_is_a_threshold_of_a_capped_score_marks_no_censoring():
    frame = table().assign(score=lambda t: (80 + 15 * t["y"]).round().clip(upper=100))
    for least in (60, 90, 97):
        assert not study(frame.assign(passed=frame["score"] >= least), "score", covariates=["age"]).notes


def test_an_identifier_that_orders_the_outcomes_is_refused():
    frame = table().sort_values("y").assign(number=np.arange(N))
    with pytest.raises(
        ct.DesignError, match="'number' looks like an identifier, and puts the outcomes in order"
    ):
        ct.Study(frame[["age", "number"]], frame["y"])


@pytest.mark.parametrize("numbers", [np.arange(N), np.random.default_rng(0).permutation(N) * 2 + 1000])
def test_an_identifier_is_left_out_unless_it_is_named(numbers):
    frame = table().assign(number=numbers)
    with pytest.warns(ct.ChiselWarning, match="'number' looks like an identifier, and is left out"):
        assert list(study(frame).x) == ["age"]
    with pytest.warns(ct.ChiselWarning, match="'number' looks like an identifier. Like any covariate"):
        assert list(study(frame, covariates=["age", "number"]).x) == ["age", "number"]


@pytest.mark.long
def test_sound_trials_stay_quiet():
    alarms = 0
    for seed in range(40):
        rng, frame = np.random.default_rng(seed), table(seed)
        wide = pd.DataFrame(rng.standard_normal((N, 300)).round(1))
        pairs = frame.assign(
            pair=np.arange(N) // 2, arm=rng.permuted(np.tile([0, 1], (N // 2, 1)), axis=1).ravel()
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            study(
                frame.join(wide).assign(
                    town=rng.integers(150, size=N).astype(str), income=rng.integers(1e6, size=N)
                )
            )
            study(table(seed, 40, 0.2), propensity=0.2)
            assert list(study(pairs, strata="pair").x) == ["age"]
            study(
                grouped(10, "school").assign(size=rng.integers(9, size=N // 10).repeat(10)), cluster="school"
            )
        alarms += len(caught)
    assert alarms <= 1  # Of 160 trials.


@pytest.mark.parametrize(
    "name", ["adherence", "signup", "enrolled", "last_visit_day", "week_12", "hospital_cost"]
)
def test_an_unused_column_from_after_treatment_may_follow_the_arm(name):
    frame = table()
    frame[name] = frame["age"] // 20 + frame["arm"]
    if name in ("signup", "enrolled"):
        frame[name] = frame[name] > 2
    assert study(frame, covariates=["age"]).notes == []


def test_coins_within_clusters_are_sound_in_a_file_that_is_sorted_by_arm():
    frame = table(n=1200).assign(ward=np.arange(1200) // 20).sort_values(["ward", "arm"])
    assert study(frame, cluster="ward").notes == []
