"""A region has the same members by every way in, before and after a save."""

import json
import sqlite3
import warnings
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from awkward import COLUMNS, NAMES, box, table
from helpers import members_by_json, run
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import chisel_torch as ct
from chisel_torch.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::chisel_torch.ChiselWarning")


def written(frame, path):
    (frame.to_parquet if path.suffix == ".parquet" else frame.to_csv)(path, index=False)
    return path


def applied(folder, path, *flags):
    out = folder.with_name("out.parquet")
    assert main(["apply", str(folder), str(path), "--out", str(out), "--overwrite", *flags]) == 0
    return pd.read_parquet(out)


def in_duckdb(rule, rows, dialect=None):
    query = f"SELECT coalesce({rule.to_sql(dialect)}, false) FROM people"
    return [each for (each,) in duckdb.query_df(rows, "people", query).fetchall()]


def in_sqlite(rule, rows):
    with closing(sqlite3.connect(":memory:")) as database:
        rows.to_sql("people", database)
        return [bool(each) for (each,) in database.execute(f"SELECT {rule.to_sql('sqlite')} FROM people")]


@pytest.mark.parametrize("kind", COLUMNS)
@settings(max_examples=2)
@given(st.sampled_from(NAMES), st.sampled_from(["frame", "csv", "parquet"]), st.integers(0, 99))
def test_every_way_in_gives_the_planted_members(tmp_path_factory, kind, name, source, seed):
    folder = tmp_path_factory.mktemp("members")
    # In a file that people type, case and spaces do not count.
    source = "parquet" if source == "csv" and "matters" in kind else source
    study = table(kind, name, seed)
    study = study if source == "frame" else ct.read_table(written(study, folder / f"study.{source}"))
    result = box(study, categorical=[name] * (kind == "codes"))
    result.save(folder / "run")
    new = table(kind, name, seed, is_new=True)
    files = [written(new, folder / f"new.{suffix}") for suffix in ("csv", "parquet")]
    found = {f"apply {file.suffix}": applied(folder / "run", file)["in_subgroup"] for file in files}
    for when, region in (("before", result.region), ("after", ct.load(folder / "run").region)):
        frames = {"frame": new, "read_csv": pd.read_csv(files[0]), "parquet": ct.read_table(files[1])}
        frames["csv"] = ct.read_table(files[0])
        found |= {f"{way} {when}": region.contains(rows) for way, rows in frames.items()}
        found[f"json {when}"] = members_by_json(region.rule, new)
        found[f"duckdb {when}"] = in_duckdb(region.rule, new)
        found[f"in its dialect {when}"] = in_duckdb(region.rule, new, "duckdb")
        found |= {} if kind == "durations" else {f"sqlite {when}": in_sqlite(region.rule, new)}
    assert [way for way, members in found.items() if list(members) != list(new["y"] > 0.5)] == []


def test_a_free_region_and_its_predictions_go_by_the_same_records(tmp_path):
    kinds = ("case", "yes and no", "days in New York", "durations")
    study, new = (
        pd.DataFrame({kind: table(kind, "x", 0, is_new)["x"] for kind in kinds}).assign(
            y=table("case", "x", 0, is_new)["y"]
        )
        for is_new in (False, True)
    )
    result = run(
        ct.Study.from_frame(ct.read_table(written(study, tmp_path / "t.csv")), "y", cluster=False), 0.7
    )
    result.save(tmp_path / "run")
    flagged = applied(tmp_path / "run", written(new, tmp_path / "new.csv"), "--predict")
    assert flagged["in_subgroup"].tolist() == (new["y"] > 0.5).tolist()
    for rows in (new, pd.read_csv(tmp_path / "new.csv"), ct.read_table(tmp_path / "new.csv")):
        assert result.region.contains(rows).tolist() == flagged["in_subgroup"].tolist()
        assert result.predict(rows) == pytest.approx(flagged["predicted"].to_numpy(), abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "words", "entries"),
    [
        (
            "days in New York",
            "x >= 2024-03-12 (America/New_York)",
            {"zone": "America/New_York", "at_least": "2024-03-12T00:00:00-04:00"},
        ),
        ("hours of one day", "x >= 2024-03-06 06:00:00", {"at_least": "2024-03-06T06:00:00"}),
        ("durations", "x >= 9 hours", {"type": "duration", "unit": "days", "at_least": 0.375}),
    ],
)
def test_a_rule_on_a_time_names_its_zone_or_its_unit(kind, words, entries):
    rule = box(table(kind, "x", 0)).region.rule
    assert str(rule) == words and rule.to_dict()["conditions"][0].items() >= entries.items()


def test_what_cannot_be_told_from_new_rows_is_named(tmp_path):
    frame = table("case that matters", "x", 0)
    with pytest.raises(ct.InputError, match="text_columns"):
        box(frame).region.contains(ct.read_table(written(frame, tmp_path / "t.csv")).reset_index())
    assert box(frame).region.contains(ct.read_table(tmp_path / "t.csv", text_columns=["x"])).tolist() == list(
        frame["y"] > 0.5
    )
    stays = box(table("durations", "x", 0)).region
    with pytest.raises(ct.InputError, match="no unit"):
        stays.contains(pd.DataFrame({"x": [3600.0]}))
    with pytest.raises(ct.InputError, match="no type for a duration"):
        stays.rule.to_sql("sqlite")
    with pytest.raises(ct.InputError, match="no SQL dialect 'postgrse'"):
        stays.rule.to_sql("postgrse")
    with pytest.warns(ct.ChiselWarning, match="taken in the study's, America/New_York"):
        inside = box(table("days in New York", "x", 0)).region.contains(
            pd.DataFrame({"x": ["2024-03-11 23:30", "2024-03-12 00:30"]})
        )
    assert inside.tolist() == [False, True]


def test_missing_codes_and_the_files_forms_are_part_of_the_record(tmp_path):
    frame = table("fractions", "x", 0)
    (frame.assign(x=(10 - frame["x"]).fillna(-999))).to_csv(
        tmp_path / "t.csv", index=False, sep=";", decimal=","
    )
    result = box(ct.read_table(tmp_path / "t.csv", missing=[-999]))
    result.save(tmp_path / "run")
    new = pd.DataFrame({"x": [-999, 9.125, 9.875]})
    rule = result.region.rule
    (tmp_path / "new.csv").write_text("k;x\na;-999\nb;9,125\nc;9,875\n")
    found = [
        result.region.contains(new),
        in_duckdb(rule, new),
        in_sqlite(rule, new),
        members_by_json(rule, new),
    ]
    for members in (*found, applied(tmp_path / "run", tmp_path / "new.csv")["in_subgroup"]):
        assert list(members) == [False, True, False]


def test_labels_are_known_by_their_codes_and_a_percentage_by_the_studys_scale(tmp_path):
    frame = table("codes", "x", 0).astype({"x": int})
    pyreadstat.write_sav(
        frame, tmp_path / "t.sav", variable_value_labels={"x": {1: "low", 2: "mid", 3: "top"}}
    )
    assert box(ct.read_table(tmp_path / "t.sav")).region.contains(frame).tolist() == list(frame["y"] > 0.5)
    frame = table("fractions", "x", 0).dropna().query("x <= 1")
    assert box(frame).region.contains(pd.DataFrame({"x": ["12%", "90%"]})).tolist() == [False, True]


def test_a_folder_of_sparks_parquet_files_keeps_the_year_9999(tmp_path):
    frame = table("days", "x", 0)
    box(frame).save(tmp_path / "run")
    (tmp_path / "new").mkdir()
    (tmp_path / "new/_SUCCESS").touch()
    for part, day in enumerate(["2024-03-01", "9999-12-31"]):
        rows = pa.table({"x": np.array([day], "datetime64[us]")})
        parquet.write_table(rows, tmp_path / f"new/part-{part}.parquet", use_deprecated_int96_timestamps=True)
    flagged = applied(tmp_path / "run", tmp_path / "new")
    assert flagged["x"].dt.year.tolist() == [2024, 9999] and flagged["in_subgroup"].tolist() == [False, True]


def test_unused_parquet_columns_do_not_count_towards_the_limit(tmp_path, monkeypatch, capsys):
    frame = table("days", "x", 0)
    written(frame.assign(**{f"other {k}": frame["noise"] + k for k in range(20)}), tmp_path / "t.parquet")
    monkeypatch.setenv("CHISEL_MAX_CELLS", str(4 * len(frame)))
    flags = ["check", str(tmp_path / "t.parquet"), "--outcome", "y", "--cutoff", "0.5", "--json"]
    assert main(flags) == 2
    with warnings.catch_warnings(action="always"):
        assert main([*flags, "--covariates", "x"]) == 0
    assert "was not checked" in json.loads(capsys.readouterr().out)["warnings"][0]


def test_a_column_of_chat_messages_is_named():
    frame = table("days", "x", 0)
    for cell in ({"role": "user"}, [{"role": "user", "content": "Hello"}]):
        with pytest.raises(ct.InputError, match="'chat' holds"):
            ct.Study.from_frame(frame.assign(chat=[cell] * len(frame)), "y")
        assert len(ct.Study.from_frame(frame.assign(chat=[cell] * len(frame)), "y", exclude=["chat"])) == 600


def test_a_checkpoint_resumes_with_its_columns_in_another_order(tmp_path):
    frame = table("case", "x", 0)
    first, second = (
        run(ct.Study.from_frame(each, "y"), 0.7, checkpoint=tmp_path) for each in (frame, frame.iloc[:, ::-1])
    )
    assert first.certified and first.history.equals(second.history)
