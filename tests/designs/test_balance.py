"""Designs that would void the guarantee are named before any row is revealed, and sound ones stay quiet."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import run

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.strategies import GlobalTest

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
    "schools": (lambda: study(grouped(20, "school")), "same 'school'.*cluster="),
    "left out": (
        lambda: study(grouped(2, "ward").sample(frac=1, random_state=0), covariates=["age"]),
        "same 'ward'",
    ),
    "person": (lambda: study(table().assign(patient_id=np.arange(N) // 3)), "'patient_id'.*one person"),
    "values": (lambda: study(table().eval("weight = age + 30 * arm")), "follows 'weight'.*--exclude"),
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
def test_a_doubt_is_a_warning_and_a_note_and_drops_the_promise(name):
    build, message = DOUBTS[name]
    with pytest.warns(ct.ChiselWarning, match=message) as caught:
        found = build()
    assert found.notes == [str(each.message) for each in caught]
    assert (
        found.doubts == found.notes[name == "person" :] and len(found.doubts) == 1
    )  # That column is left out too.
    summary = run(found, -9.0, strategy=GlobalTest()).summary()
    assert found.doubts[0] in summary and "at most 0.05" not in summary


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


def test_a_follow_up_time_is_named_with_its_flag():
    frame = table().assign(days=lambda t: 10 * t["age"] + t["y"], death=lambda t: t["y"] > 0)
    with pytest.warns(ct.ChiselWarning, match="'days'.*'death' like its event flag"):
        assert study(frame, "days", covariates=["age"]).notes
    assert not study(frame.rename(columns={"death": "marital_status"}), "days", covariates=["age"]).notes


@pytest.mark.parametrize("numbers", [np.arange(N), np.random.default_rng(0).permutation(N) * 2 + 1000])
def test_an_identifier_is_left_out_unless_it_is_named(numbers):
    frame = table().assign(number=numbers)
    with pytest.warns(ct.ChiselWarning, match="'number' looks like an identifier, and is left out"):
        assert list(study(frame).x) == ["age"]
    with pytest.warns(ct.ChiselWarning, match="'number' looks like an identifier. If rows were sorted"):
        assert list(study(frame, covariates=["age", "number"]).x) == ["age", "number"]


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
    ("name", "flags", "status", "words"),
    [
        ("shares_by_phase", "--strata phase", 2, "not the treated share"),
        ("shares_by_phase", "", 0, "follows 'phase'"),
        ("schools", "", 0, "same 'school'"),
        ("visits", "--exclude patient", 0, "same 'patient'"),
        ("dose", "", 2, "'dose' tells the arm"),
        ("follow_up", "--outcome days --exclude death", 0, "'death' like its event flag"),
        ("sorted_with_id", "", 0, "'record' looks like an identifier, and is left out"),
        ("clean", "", 0, '"notes": []'),
    ],
)
def test_the_command_names_what_is_wrong(name, flags, status, words, shared, capsys):
    flags = f"--outcome y --treatment arm --treated drug --propensity 0.5 --json {flags}"
    assert main(["run", str(shared / f"inputs/{name}.csv"), *flags.split()]) == status
    out, errors = capsys.readouterr()
    assert words in (errors if status else out)
    assert status or json.loads(out)["guaranteed"] == (name not in ("shares_by_phase", "schools", "visits"))


@pytest.mark.parametrize("name", ["adherence", "last_visit_day", "week_12", "hospital_cost"])
def test_an_unused_column_from_after_treatment_may_follow_the_arm(name):
    frame = table()
    frame[name] = frame["age"] // 20 + frame["arm"]
    assert study(frame, covariates=["age"]).notes == []


def test_coins_within_clusters_are_sound_in_a_file_that_is_sorted_by_arm():
    frame = table(n=1200).assign(ward=np.arange(1200) // 20).sort_values(["ward", "arm"])
    assert study(frame, cluster="ward").notes == []


def test_the_command_names_a_ramp_up_that_is_excluded(shared, capsys):
    flags = "--outcome y --treatment arm --treated drug --propensity constant --exclude stage --json"
    assert main(["run", str(shared / "inputs/ramp_up.csv"), *flags.split()]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert not facts["guaranteed"] and "follows 'stage'" in facts["doubts"][0]
