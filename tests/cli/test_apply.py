"""Apply adds columns and changes nothing else."""

import csv
import datetime
import gzip
import io
import json
import os
import re
import stat
import warnings
from contextlib import redirect_stderr

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.files.readers import delimited
from chisel_torch.files.readers import parquet as parquet_reader


def call(*arguments):
    """The exit status, and what went to standard error."""
    with redirect_stderr(io.StringIO()) as error, warnings.catch_warnings(action="always"):
        status = main(list(map(str, arguments)))
    return status, error.getvalue()


@pytest.fixture(scope="module")
def apply(tmp_path_factory):
    """Applies a rule that holds for an age of about 50 or more."""
    folder = tmp_path_factory.mktemp("apply")
    age = np.random.default_rng(0).integers(20, 80, 600)
    table = pd.DataFrame({"age": [f"{each} years" for each in age], "y": 1 * (age >= 50)})
    table.to_csv(folder / "t.csv", index=False)
    call(
        "run", folder / "t.csv", "--outcome", "y", "--cutoff", 0.7, "--shape", "box", "--out", folder / "run"
    )
    return lambda source, out: call("apply", folder / "run", source, "--out", out, "--overwrite")


def write(path, columns):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    if path.suffix == ".parquet":
        parquet.write_table(pa.table(columns), path)
    elif path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(dict(zip(columns, row, strict=True))) + "\n" for row in rows[1:]))
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(list(row))
            for cell in book.active[book.active.max_row]:
                cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type
        book.save(path)
    else:
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter="\t" if path.suffix == ".tsv" else ",").writerows(rows)


def cells(path):
    """By column, each cell as the format's own library reads it, with "" for a gap."""
    if path.suffix in (".parquet", ".pq"):
        table = parquet.read_table(path)
        rows = [table.column_names, *(row.values() for row in table.to_pylist())]
    elif path.suffix == ".jsonl":
        records = [json.loads(line) for line in path.read_bytes().splitlines()]
        rows = [records[0], *(record.values() for record in records)]
    elif path.suffix == ".xlsx":
        page = openpyxl.load_workbook(path).active
        assert all(cell.data_type != "f" for row in page for cell in row)
        rows = list(page.values)
    else:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rt", newline="", encoding="utf-8") as file:
            rows = list(csv.reader(file, delimiter="\t" if path.suffix == ".tsv" else ","))
    return {name: ["" if cell is None else cell for cell in rest] for name, *rest in zip(*rows, strict=True)}


def is_same(before, after):
    if isinstance(before, str) or after == "":
        return before == after
    return before == (type(before)(after) if isinstance(after, str) else after)


TEXT = st.text(' a"\t,;=+1\r\n\u00e9\u4e2d', max_size=6) | st.sampled_from(
    ["=1+1", "007", "NA", "#N/A", "1e5"]
)
COLUMNS = st.sampled_from([TEXT, st.integers(-(2**63), 2**63 - 1), st.floats(allow_nan=False, width=64)])


@settings(max_examples=8)
@pytest.mark.parametrize("source", ["csv", "tsv", "jsonl", "parquet", "xlsx"])
@pytest.mark.parametrize("target", ["csv", "tsv", "csv.gz", "jsonl", "pq", "xlsx"])
@given(
    st.lists(
        COLUMNS.flatmap(lambda cell: st.lists(st.none() | cell, min_size=3, max_size=3)),
        min_size=4,
        max_size=4,
    )
)
def test_every_cell_is_kept_from_any_format_to_any_or_else_named(
    apply, tmp_path_factory, source, target, others
):
    folder = tmp_path_factory.mktemp("copy")
    write(folder / f"in.{source}", {"age": [25, 75, 30]} | {f"c{j}": each for j, each in enumerate(others)})
    status, said = apply(folder / f"in.{source}", folder / f"out.{target}")
    assert status == 0, said
    before = cells(folder / f"in.{source}")
    after = cells(folder / f"out.{target}")
    assert list(map(str, after.pop("in_subgroup"))) == ["False", "True", "False"]
    assert list(after) == list(before)
    for name in before:
        changed = [pair for pair in zip(before[name], after[name], strict=True) if not is_same(*pair)]
        # The one change that is allowed is the guard of a formula, and each is named with its row.
        assert [f"'{old}" for old, _ in changed] == [new for _, new in changed]
        assert all(old.lstrip().startswith(("=", "+")) for old, _ in changed)
        named = re.search(rf"column '{name}', row ([\d, ]+): an apostrophe", said)
        assert len(named[1].split(",") if named else ()) == len(changed)
    if source in ("csv", "tsv") or target in ("jsonl", "xlsx"):
        assert said == ""


def test_parquet_keeps_its_types_and_its_index_in_parts(apply, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_reader, "_CELLS_A_PART", 10)
    frame = pd.DataFrame({"age": [25, 75] * 5, "id": pd.array([2**60 + 1, None] * 5), "x": np.float32(0.1)})
    frame["site"] = pd.Categorical(["a", "b"] * 5)
    for index in (pd.Index(list("qrstuvwxyz")), pd.RangeIndex(5, 15), pd.RangeIndex(10, name="k")):
        frame.set_axis(index).to_parquet(tmp_path / "in.parquet")
        assert apply(tmp_path / "in.parquet", tmp_path / "out.parquet") == (0, "")
        found = pd.read_parquet(tmp_path / "out.parquet")
        pd.testing.assert_frame_equal(found.drop(columns="in_subgroup"), frame.set_axis(index))
        apply(tmp_path / "in.parquet", tmp_path / "out.csv")
        assert (tmp_path / "out.csv").read_text().splitlines()[1] == f"{index[0]},25,{2**60 + 1},0.1,a,False"


def test_what_the_target_cannot_hold_is_refused_or_named_by_row_and_column(apply, tmp_path):
    write(tmp_path / "in.parquet", {"age": [25, 75], "note": ["a\x01b", "=1+1"]})
    assert "column 'note', row 1: a control" in apply(tmp_path / "in.parquet", tmp_path / "out.xlsx")[1]
    assert "column 'note', row 2: an apostrophe" in apply(tmp_path / "in.parquet", tmp_path / "out.csv")[1]
    assert cells(tmp_path / "out.csv")["note"] == ["a\x01b", "'=1+1"]
    before = (tmp_path / "out.xlsx").read_bytes()
    write(tmp_path / "in.csv", {"age": [25, 75], "note": ["", "x" * 32_768]})
    status, said = apply(tmp_path / "in.csv", tmp_path / "out.xlsx")
    assert status == 2 and "column 'note', row 3" in said and (tmp_path / "out.xlsx").read_bytes() == before
    for name in ("out.feather", "out.sav", "out.parquet.gz"):
        assert "cannot be written" in apply(tmp_path / "in.csv", tmp_path / name)[1]
    assert len(os.listdir(tmp_path)) == 4


def test_a_spreadsheets_dates_and_percentages_and_a_surveys_missing_codes_are_kept(apply, tmp_path):
    moment = datetime.datetime(2024, 1, 31, 10, 30)
    book = openpyxl.Workbook()
    book.active.append(["age", "seen", "share"])
    book.active.append([75, moment, 0.07])
    book.active["C2"].number_format = "0.0%"
    book.save(tmp_path / "in.xlsx")
    assert apply(tmp_path / "in.xlsx", tmp_path / "out.xlsx") == apply(
        tmp_path / "in.xlsx", tmp_path / "out.csv"
    )
    assert cells(tmp_path / "out.xlsx") == cells(tmp_path / "in.xlsx") | {"in_subgroup": [True]}
    for name in ("out.xlsx", "out.csv"):
        assert ct.read_table(tmp_path / name).iloc[0].tolist() == [75, moment, 7, 1]
    frame = pd.DataFrame({"age": [75, 25], "answer": [1, 9]})
    pyreadstat.write_sav(frame, tmp_path / "in.sav", missing_ranges={"answer": [9]})
    apply(tmp_path / "in.sav", tmp_path / "out.parquet")
    assert cells(tmp_path / "out.parquet")["answer"] == [1, 9]


def test_a_private_file_stays_private(apply, tmp_path):
    write(tmp_path / "t.csv", {"age": [25, 75], "k": ["a", "b"]})
    (tmp_path / "t.csv").chmod(0o600)
    assert apply(tmp_path / "t.csv", tmp_path / "t.csv")[0] == 0
    assert stat.S_IMODE((tmp_path / "t.csv").stat().st_mode) == 0o600


def test_another_unit_is_refused(apply, tmp_path):
    write(tmp_path / "t.csv", {"age": ["300 months", "900 months"], "k": ["a", "b"]})
    assert "is in 'month' here, and in 'year'" in apply(tmp_path / "t.csv", tmp_path / "out.csv")[1]


def test_the_last_part_of_a_file_settles_how_the_first_is_read(apply, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2000)
    (tmp_path / "t.csv").write_text("k,age\n" + 'a,"25,000"\n' * 3000 + '\nb,"75,5"\n')
    assert apply(tmp_path / "t.csv", tmp_path / "out.csv") == (0, "")
    assert cells(tmp_path / "out.csv")["in_subgroup"] == ["False"] * 3000 + ["", "True"]
    (tmp_path / "t.csv").write_text("k,age\n" + "a,25.5\n" * 3000 + 'b,"75,5"\n' * 3000)
    status, said = apply(tmp_path / "t.csv", tmp_path / "out.csv")
    assert status == 2 and "'age'" in said


def test_text_that_a_spreadsheet_would_work_out_is_guarded_and_no_other(apply, tmp_path):
    formulas = [
        "=A1",
        "-A1+B1",
        "+Sheet1!A1",
        "+ SUM(1)",
        "@SUM(1)",
        "-2+3",
        "+B2",
        "-cmd|' /C calc'!A0",
        " =1",
    ]
    plain = ["-5", "+1.5e-3", "-ve", "- a point", "@name hello", "-", "-5 mg", "a=1"]
    write(tmp_path / "in.parquet", {"age": [25] * len(formulas + plain), "note": formulas + plain})
    apply(tmp_path / "in.parquet", tmp_path / "out.csv")
    assert cells(tmp_path / "out.csv")["note"] == [f"'{each}" for each in formulas] + plain
