"""Tables that stay in an engine."""

import json
import math

import ibis
import numpy as np
import pandas as pd
import pytest
from helpers import margin, rng, run, trial_frame

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.data.remote import EngineStudy
from chisel_torch.engines import expressions, learning, search, splitting, totals
from chisel_torch.engines.queries import without_password
from chisel_torch.results.conditions import Condition
from chisel_torch.scorers import FixedScorer
from chisel_torch.scorers.binned import refining
from chisel_torch.scorers.tuning import ROWS

TRIAL = {"outcome": "cured", "treatment": "arm", "treated": "drug", "propensity": 0.5}
FLAGS = [
    "--outcome",
    "cured",
    "--treatment",
    "arm",
    "--treated",
    "drug",
    "--propensity",
    "0.5",
    "--key",
    "id",
]


def stored(frame, engine=None):
    engine = engine or ibis.duckdb.connect(threads=1)
    engine.con.register("given", frame)
    engine.raw_sql("CREATE TABLE people AS SELECT * FROM given")
    return engine.table("people")


def people(n=4000, seed=0):
    return trial_frame(n, seed).assign(id=np.arange(n))


def study_of(frame, **options):
    return ct.Study.from_frame(stored(frame), key="id", **TRIAL | options)


def helped(frame):
    return ((frame["age"] > 50) & (frame["site"] != "west")).to_numpy()


@pytest.mark.parametrize("shape", ["box", "points", "free"])
def test_each_shape_is_found_and_saved_and_a_rule_moves_no_masked_row(shape, tmp_path, monkeypatch):
    frame = people()
    if shape != "free":
        monkeypatch.setattr(totals, "streamed", None)
    result = run(study_of(frame), 0.1, shape=shape)
    assert (result.region.contains(frame) == helped(frame)).mean() > 0.93 and 0.35 < result.bound < 0.55
    assert result.share == pytest.approx(helped(frame).mean(), abs=0.05) and result.facts.n_rows == 4000
    assert len(result.study) < 2000 and len(result.curve) >= 1
    result.save(tmp_path / "run")
    result.report(tmp_path / "report.html")
    assert str(ct.load(tmp_path / "run")) == str(result) and len(result.predict(frame)) == 4000


def test_the_estimate_is_that_of_the_masked_rows_whatever_their_order():
    frame = people().assign(cured=lambda each: rng().normal(each["arm"] == "drug"))
    options = {"scorer": FixedScorer(lambda x: x["age"] - 50.0), "cutoff": 0.0}
    result, again = (
        run(study_of(each, covariates=["age", "cost", "seen"]), **options)
        for each in (frame, frame[::-1].copy())
    )
    seen = frame.merge(
        result.study.x.assign(y=result.study.y), "left", indicator=True, left_on="cured", right_on="y"
    )
    masked = frame[(seen["_merge"] == "left_only") & result.region.contains(frame)]
    means = masked.groupby("arm")["cured"].mean()
    assert result.estimate == pytest.approx(means["drug"] - means["placebo"]) == again.estimate
    assert result.findings[0].n == len(masked) and result.bound == pytest.approx(again.bound)


def in_households(frame):
    home = frame["id"] // 4
    arm = np.array(["drug", "placebo"])[rng(1).integers(2, size=len(frame))][home]
    chance = 0.4 + (arm == "drug") * np.where(helped(frame), 0.55, -0.35)
    return frame.assign(home=home, arm=arm, cured=1 * (rng(2).random(len(frame)) < chance))


def in_pairs(frame):
    arm = np.array(["drug", "placebo"])[
        (frame["id"] + rng(1).integers(2, size=len(frame))[frame["id"] // 2]) % 2
    ]
    chance = 0.4 + (arm == "drug") * np.where(helped(frame), 0.55, -0.35)
    return frame.assign(pair=frame["id"] // 2, arm=arm, cured=1 * (rng(2).random(len(frame)) < chance))


def by_site(frame):
    """The north treats most, and its patients do better anyway."""
    share = np.where(frame["site"] == "north", 0.8, 0.3)
    arm = rng(1).random(len(frame)) < share
    outcome = (
        3 * (share > 0.5) + arm * np.where(helped(frame), 0.55, -0.35) + rng(2).normal(0, 0.5, len(frame))
    )
    return frame.assign(arm=np.where(arm, "drug", "placebo"), cured=outcome, share=share)


def with_visits(frame):
    visits = rng(1).poisson(1 + (frame["arm"] == "drug"))
    return frame.assign(visits=visits, cured=frame["cured"] * visits)


DESIGNS = {
    "clusters": (in_households, {"cluster": "home", "within_clusters": True}),
    "clusters that are found": (in_households, {}),
    "pairs": (in_pairs, {"strata": "pair"}),
    "strata": (by_site, {"strata": "site", "propensity": "constant", "exclude": ["share"]}),
    "a propensity by row": (by_site, {"propensity": "share"}),
    "a ratio": (with_visits, {"denominator": "visits"}),
    "weights": (lambda frame: frame.assign(w=rng().uniform(1, 2, len(frame))), {"weights": "w"}),
    "where": (lambda frame: frame, {"where": ["cost < 2500", "seen >= 2024-02-01"]}),
}


@pytest.mark.filterwarnings("ignore:Column 'home'")
@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_estimates_the_true_effect(name):
    change, options = DESIGNS[name]
    frame = change(people(6000))
    result = run(study_of(frame, **options), 0.1, shape="box")
    assert helped(frame)[result.region.contains(frame)].mean() > 0.9
    assert result.estimate == pytest.approx(0.55, abs=0.1) and result.bound < 0.57
    assert ("groups by 'home'" in str(result)) == ("clusters" in name)


def test_one_arm_and_the_rest():
    frame = people().query("arm == 'drug'").drop(columns="arm")
    study = ct.Study.from_frame(stored(frame), "cured", key="id")
    result = run(study, versus="rest", shape="box")
    assert result.estimate == pytest.approx(0.9, abs=0.06) and "higher than elsewhere" in str(result)
    assert run(study, 0.3, direction="below", max_share=0.3).share <= 0.3


def test_the_error_holds_where_the_key_gave_the_arms_and_would_not_if_revealed_rows_were_tested(monkeypatch):
    class Memorizing(ct.scorers.Scorer):
        def update(self, chiseler):
            rows = chiseler.revealed()
            gains = dict(zip(rows.x["x"], ct.scorers.pseudo_outcomes(rows), strict=True))
            return ct.scorers.models.FixedModel(lambda x: x["x"].map(gains).fillna(x["x"] - 0.5).to_numpy())

    def certifies(seed):
        table = stored(
            pd.DataFrame(
                {"id": np.arange(600), "x": rng(seed).random(600), "y": rng([seed, 1]).normal(size=600)}
            )
        )
        table = table.mutate(arm=table["id"].hash() & 1)
        return run(
            ct.Study.from_frame(table, "y", "arm", propensity=0.5, key="id"), seed=seed, scorer=Memorizing()
        ).certified

    assert np.mean(list(map(certifies, range(15)))) <= 0.05 + margin(15)
    columns = totals.MaskedRows._columns
    monkeypatch.setattr(
        totals.MaskedRows,
        "_columns",
        lambda rows: columns(rows) | {"bucket": rows.split.bucket(rows.roles.table)},
    )
    assert all(map(certifies, range(2)))


@pytest.mark.long
def test_a_faint_effect_is_learned_from_the_engines_sums(monkeypatch):
    monkeypatch.setattr(splitting, "_MOST_ROWS", 6000)
    monkeypatch.setattr(refining, "_LITTLE_REGRET", 0.0)
    monkeypatch.setattr(learning, "_MUCH_REGRET", 0.0)
    monkeypatch.setattr("chisel_torch.scorers.last_layer.table.ROWS", type(ROWS)(layer=1000))
    frame = people(400_000)
    frame["cured"] = rng(1).normal((frame["arm"] == "drug") * np.where(helped(frame), 0.05, -0.05))
    result = run(study_of(frame), shape="box")
    assert "its sums over 45%" in str(result) and len(result.study) < 7000
    assert (result.region.contains(frame) == helped(frame)).mean() > 0.95


HOSTILE = "x\"; DROP TABLE people; --' \\ {0} %s"


def test_names_and_labels_stay_text():
    frame = (
        people().rename(columns={"age": HOSTILE, "id": "bucket"}).replace({"west": HOSTILE, "drug": "d'r"})
    )
    table = stored(frame)
    study = ct.Study.from_frame(table, "cured", "arm", treated="d'r", propensity=0.5, key="bucket")
    assert HOSTILE in run(study, 0.1, shape="box").region.rule.columns and table.count().execute() == 4000


CONDITIONS = [
    Condition("single", "number", False, 0.1, 0.7),
    Condition("single", "number", True, 0.3),
    Condition("flag", "number", False, 1.0),
    Condition("word", "category", True, labels=("a", "B "), negated=False),
    Condition("word", "category", False, labels=("b",)),
    Condition("code", "category", False, labels=("2",), negated=False),
    Condition("day", "date", False, 19_724.0),
    Condition("zoned", "date", True, -math.inf, 19_724.25),
]


@pytest.mark.parametrize("condition", CONDITIONS, ids=str)
def test_the_engine_reads_a_condition_as_a_frame_does(condition):
    table = ibis.duckdb.connect().sql(
        "SELECT * FROM (VALUES "
        "(0.1::FLOAT, true, 'a', 1, DATE '2024-01-01', TIMESTAMPTZ '2024-01-02 05:00:00+00'), "
        "(0.7::FLOAT, false, 'B ', 2, DATE '2024-01-02', TIMESTAMPTZ '2024-01-02 07:00:00+00'), "
        "('nan'::FLOAT, true, 'b', 2, DATE '2024-01-03', TIMESTAMPTZ '2024-01-02 06:00:00+00'), "
        "(NULL, NULL, NULL, NULL, NULL, NULL)) AS rows(single, flag, word, code, day, zoned)"
    )
    frame = table.to_pyarrow().to_pandas()
    expected = condition.admits(ct.Study(frame, np.arange(4.0) ** 2).x)
    assert (
        table.select(met=expressions.meets(table, condition)).to_pyarrow()["met"].to_pylist()
        == expected.tolist()
    )


def last(frame, **values):
    """With a row that is changed so, and that seed 0 leaves masked."""
    table = stored(frame)
    split = splitting.Split.of(EngineStudy(table, "id", {"strata": None, "cluster": None} | TRIAL), 0, False)
    row = table.filter(~split.is_within(table, 0.5))["id"].max().execute()
    return frame.assign(
        **{name: frame[name].where(frame["id"] != row, each) for name, each in values.items()}
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame[:44], "too few rows.*into memory"),
        (lambda frame: last(frame, id=0), "key 'id' repeats"),
        (lambda frame: last(frame, id=np.nan), "key 'id' is missing"),
        (lambda frame: last(frame, cured=np.nan), "outcome is missing.* in 1 row"),
        (lambda frame: last(frame, arm="other"), "further arm"),
        (lambda frame: frame.drop(frame.index[frame["arm"] == "drug"][::3]), "stated propensity"),
    ],
)
def test_faults_are_named_wherever_they_lie(change, message):
    with pytest.raises(ct.ChiselError, match=message):
        run(study_of(change(people())), shape="box")


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("DELETE FROM people WHERE id = 7", "changed during the run"),
        ("UPDATE people SET cured = 1 - cured WHERE id = 7", "changed during the run"),
        ("UPDATE people SET age = age + 9", "changed during the run"),
        (None, "failed in the engine, and nothing was certified"),
    ],
)
def test_a_table_that_changes_or_a_lost_connection_certifies_nothing(statement, message, monkeypatch):
    study = study_of(people())
    engine, family = study.table.get_backend(), search._family

    def meanwhile(*arguments):
        engine.raw_sql(statement) if statement else engine.disconnect()
        return family(*arguments)

    monkeypatch.setattr(search, "_family", meanwhile)
    with pytest.raises(ct.InputError, match=message):
        run(study, 0.1, shape="box")


def test_what_an_engine_cannot_do_is_refused_by_name():
    with pytest.raises(ct.InputError, match="needs key="):
        ct.Study.from_frame(stored(people()), **TRIAL)
    with pytest.raises(ct.InputError, match="a choice of arm"):
        study_of(people(), choose_arm=True)
    with pytest.raises(ct.InputError, match="the strategy Paper"):
        run(study_of(people()), strategy=ct.strategies.Paper())


def test_the_command_runs_on_a_folder_and_applies_in_a_database(tmp_path, capsys):
    frame = people()
    frame.to_parquet(tmp_path / "rows [1]", partition_cols=["site"])
    (tmp_path / "rows [1]/_SUCCESS").touch()
    engine = ibis.duckdb.connect(tmp_path / "shop.duckdb")
    stored(frame, engine)
    engine.disconnect()
    url = f"duckdb://{tmp_path}/shop.duckdb"
    assert (
        main(["run", str(tmp_path / "rows [1]"), *FLAGS, "--shape", "box", "--out", str(tmp_path / "box")])
        == 0
    )
    assert main(["run", url, "--table", "people", *FLAGS, "--out", str(tmp_path / "free")]) == 0
    for name in ("box", "free"):
        apply = ["apply", str(tmp_path / name), url, "--table", "people"]
        assert (
            main([*apply, "--out-table", name])
            == main([*apply, "--out", str(tmp_path / f"{name}.parquet")])
            == 0
        )
        assert main([*apply, "--out-table", name]) == 2 and "exists" in capsys.readouterr().err
        expected = ct.load(tmp_path / name).region.contains(frame)
        written = (engine := ibis.connect(url)).table(name).order_by("id").execute()
        engine.disconnect()
        for each in (written, pd.read_parquet(tmp_path / f"{name}.parquet")):
            assert np.array_equal(each["in_subgroup"], expected) and 0.2 < expected.mean() < 0.5


def test_no_password_reaches_a_save_a_report_or_a_message(tmp_path, capsys, monkeypatch):
    url = "postgres://ann:hunter@2%21@db.invalid/shop?sslpassword=hunter3"
    assert without_password(url) == "postgres://ann:***@db.invalid/shop?sslpassword=***"

    def refused(_):
        raise ConnectionError(f"{url} takes no password 'hunter@2!'")

    command = ["run", url, "--table", "people", *FLAGS, "--shape", "box", "--out", str(tmp_path / "run")]
    monkeypatch.setattr(ibis, "connect", refused)
    assert main(command) == main(["check", *command[1:]]) == 2
    monkeypatch.setattr(ibis, "connect", lambda _: stored(people()).get_backend())
    assert main([*command, "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["certified"] and "ConnectionError" in printed.err
    written = [each.read_bytes() for each in (tmp_path / "run").rglob("*") if each.is_file()]
    assert not any(b"hunter" in each for each in [*written, "".join(printed).encode()])
