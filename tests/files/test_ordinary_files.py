"""What other programs write reads as its clean twin does."""

import datetime
import json
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from helpers import trial_frame
from hypothesis import given
from hypothesis import strategies as st

import chisel_torch as ct
from chisel_torch.columns.cells import Cells
from chisel_torch.data.suspects import is_identifier
from chisel_torch.files.readers import delimited

FRAME = trial_frame(60).drop(columns="seen").astype({"smoker": int})
R_FILES = Path(__file__).parent / "r"


def read(tmp_path, content, name="t.csv", **options):
    (tmp_path / name).write_text(content, newline="")
    return ct.read_table(tmp_path / name, **options)


def column(tmp_path, cells, name="x"):
    return read(tmp_path, pd.DataFrame({"row": "a", name: cells}).to_csv(index=False))[name]


def assert_clean(table):
    pd.testing.assert_frame_equal(table.reset_index(drop=True), FRAME, check_dtype=False)


def psql(frame):
    header, *rows = frame.to_csv(index=False, sep="|").replace("|", " | ").splitlines()
    return "\n".join([header, "-----+-----+-----", *rows, f"({len(rows)} rows)", ""])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.jsonl", FRAME.to_json(orient="records", lines=True)),
        ("t.json", FRAME.to_json(orient="records", indent=2)),
        ("t.tsv", FRAME.to_csv(index=False, sep="\t", na_rep="\\N") + "\\.\n"),
        ("t.txt", psql(FRAME)),
        ("t.csv", FRAME.to_csv(index=False).replace("\n", "\n" + ",".join(["----"] * 6) + "\n", 1)),
    ],
    ids=range(5),
)
def test_json_and_dumps_read_as_the_clean_file(tmp_path, name, content):
    assert_clean(read(tmp_path, content, name))


def test_json_has_inner_records_as_columns_and_names_a_broken_line(tmp_path):
    records = [{"id": 2**60 + 1, "user": {"age": 3}}, {"user": None, "late": "NA"}, {"late": "EU"}]
    table = read(tmp_path, "\n".join(map(json.dumps, records)), "t.jsonl")
    assert list(table) == ["id", "user.age", "late"]
    assert (table["id"][1], table["user.age"][1], table["late"][2]) == (2**60 + 1, 3, "NA")
    with pytest.raises(ct.InputError, match="Line 3 "):
        read(tmp_path, '{"a": 1}\n\n{"a": \n', "t.jsonl")
    with pytest.raises(ct.InputError, match="Line 1 "):
        read(tmp_path, '# exported today\n{"a": 1}\n', "t.jsonl")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "form",
    ["{} cm", "{}kg", "{} mg/dL", "{} kg/m2", "{} years", "{} yrs old", "{}\u00b0C", "USD {}", "{} widgets"],
)
def test_a_unit_is_taken_off(tmp_path, form):
    values = np.arange(1, 12) * 1.5
    assert column(tmp_path, [form.format(value) for value in values]).tolist() == values.tolist()


@pytest.mark.parametrize(
    "forms", [("{} cm", "{} m"), ("{}kg", "{}lbs"), ("${}", "\u20ac{}"), ("{} mg/dl", "{} mmol/L")]
)
def test_mixed_units_are_refused_and_one_error_names_every_such_column(tmp_path, forms):
    cells = [forms[value % 2].format(value) for value in range(12)]
    with pytest.raises(ct.InputError, match=r"(?s)'a' mixes the units.*'b' mixes"):
        read(tmp_path, pd.DataFrame({"a": cells, "b": cells}).to_csv(index=False))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["0", "1", "2", "3+"], [0, 1, 2, 3]),
        (["<18", "20", "45", ">89"], [18, 20, 45, 89]),
        (["1", "2", "5 or more"], [1, 2, 5]),
        (["<0.01", "0.2", "1.5"], [0.01, 0.2, 1.5]),
    ],
)
def test_a_top_or_bottom_code_is_a_number_with_a_note(tmp_path, cells, values):
    with pytest.warns(ct.ChiselWarning, match="'x' is read as numbers"):
        assert column(tmp_path, cells).tolist() == values


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "cells",
    [
        ["0", "1+", "2+", "3+"],
        ["18-24", "25-64", "65+"],
        ["<65", ">=65"],
        ["5 mg", "10 mg", "20 mg"],
        [f"{row}{seat}" for row in range(1, 5) for seat in "cdf"],
        ["1st", "2nd", "3rd", *(f"{k}th" for k in range(4, 10))],
    ],
)
def test_labels_with_digits_stay_labels(tmp_path, cells):
    assert column(tmp_path, cells).tolist() == cells


@pytest.mark.parametrize(
    "form", ["5'{}\"", "5 ft {} in", "1h {}m", "00:{}:00", "9:{} am", "1{}/80", "${}k", "{}JAN2020:10:00:00"]
)
def test_a_measurement_in_parts_is_not_taken_for_categories_in_silence(tmp_path, form):
    cells = [form.format(k) for k in range(10, 22)]
    with pytest.warns(ct.ChiselWarning, match="12 categories with no order"):
        assert column(tmp_path, cells).tolist() == cells


@pytest.mark.parametrize("rows", [5, 500])
@pytest.mark.parametrize("time", ["", " 00:00:00"])
def test_a_dumps_date_of_zeros_is_missing(tmp_path, rows, time):
    dates = column(tmp_path, [f"0000-00-00{time}", *[f"2020-03-04{time}"] * rows])
    assert pd.isna(dates.iloc[0])
    assert (dates.iloc[1:] == pd.Timestamp("2020-03-04")).all()


def test_a_year_of_two_digits_names_its_century_where_that_may_be_wrong(tmp_path):
    year = datetime.date.today().year
    with pytest.warns(ct.ChiselWarning, match=f"century.*to {year + 20}, so some are in the future"):
        column(tmp_path, [f"13/06/{(year + 20) % 100}", "14/06/01"])
    with warnings.catch_warnings(action="error"):
        assert column(tmp_path, ["13/06/21", "14/06/22"]).dt.year.tolist() == [2021, 2022]


@pytest.mark.parametrize(
    "name",
    [
        "userid",
        "USERID",
        "patientno",
        "custid",
        "case_no",
        "SEQN",
        "order_key",
        "hhid",
        "idnum",
        "PatID",
        "eid",
        "RID",
        "SERIAL",
    ],
)
def test_an_identifier_is_known_by_any_usual_name(name):
    values = pd.Series(np.random.default_rng(0).choice(10**7, 200, replace=False))
    assert is_identifier(values.rename(name))
    assert not any(is_identifier(values.rename(other)) for other in ("lipid", "paid", "income", "orders"))


def test_one_error_names_every_column_that_tells_the_arm():
    frame = trial_frame(300)
    drug = frame["arm"] == "drug"
    frame = frame.assign(copy=1 * drug, kit=drug.map({True: "A", False: "B"}), mg=50 * drug)
    with pytest.raises(ct.InputError) as caught:
        ct.Study.from_frame(frame, "cured", "arm", treated="drug", propensity=0.5)
    assert all(repr(name) in str(caught.value) for name in ("copy", "kit", "mg"))


def write_percent(path, frame, names):
    frame.assign(**{name: frame[name] / 100 for name in names}).to_excel(path, index=False)
    book = openpyxl.load_workbook(path)
    for name in names:
        for cell in list(book.active.columns)[list(frame).index(name)][1:]:
            cell.number_format = "0%"
    book.save(path)


def test_a_percentage_means_the_same_in_text_and_in_a_spreadsheet(tmp_path):
    frame = FRAME.assign(chance=50)
    write_percent(tmp_path / "t.xlsx", frame, ["age", "chance"])
    text = frame.assign(age=frame["age"].map("{}%".format), chance="50%").to_csv(index=False)
    for table in (ct.read_table(tmp_path / "t.xlsx"), read(tmp_path, text)):
        assert table["age"].tolist() == frame["age"].tolist()
        study = ct.Study.from_frame(table, "cured", "arm", treated="drug", propensity="chance")
        assert set(study.propensity) == {0.5}
    with pytest.warns(ct.ChiselWarning, match="12% is read as 12"):
        ct.Study.from_frame(ct.read_table(tmp_path / "t.xlsx"), "age")


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_a_files_own_missing_codes_are_gaps(tmp_path, suffix):
    path = tmp_path / f"t.{suffix}"
    if suffix == "sav":
        pyreadstat.write_sav(
            pd.DataFrame({"k": 0, "x": [1, 2, 9]}), path, missing_ranges={"x": [{"lo": 8, "hi": 9}]}
        )
    else:
        pyreadstat.write_dta(pd.DataFrame({"k": 0, "x": [1, 2, "a"]}), path, missing_user_values={"x": ["a"]})
    np.testing.assert_array_equal(ct.read_table(path)["x"], [1, 2, np.nan])


def test_a_workspace_with_code_of_a_package_names_the_way_on():
    with pytest.raises(ct.InputError, match="saveRDS"):
        ct.read_table(R_FILES / "workspace.RData")


@pytest.mark.filterwarnings("error")
def test_rs_own_classes_are_read():
    table = ct.read_table(R_FILES / "version2.rds")
    i = np.arange(1, 121)
    thirds = np.array(["a", "b", None])[i % 3]
    moments = pd.Timestamp("2024-01-01") + pd.to_timedelta(i, unit="s")
    expected = {
        "count": i,
        "note": [None if k % 7 == 0 else f"caf\u00e9 no{k}" for k in i],
        "latin": ["Z\u00fcrich " + "abc"[k % 3] for k in i],
        "gap_level": thirds,
        "gap_code": thirds,
        "grade": np.array(["low", "high"])[i % 2],
        "dotted": np.where(i % 10 == 0, None, i / 4),
        "codes": (i % 3).astype(str),
        "flag": np.array([1, 0, None])[i % 3],
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(i, unit="D"),
        "moment": moments,
        "stay": i,
        "as_is": 2 * i,
        "deferred": i,
        "broken_down": moments,
        "scaled": (i - 1) / 2,
        "both.time": i,
        "both.status": i % 2,
        "long": [*(2**54 + i[:-1]).tolist(), None],
        "answer": np.where(np.isin(i % 10, [0, 8, 9]), None, i % 10),
    }
    assert list(table) == list(expected)
    for key, values in expected.items():
        assert [None if pd.isna(cell) else cell for cell in table[key]] == list(values), key


CELLS = {
    "whole": ["1", "-20", "007", "+3", "1e3"],
    "point": ["1.5", "1.234", "0.125", ".5", "12.000"],
    "comma": ["1,5", "1,234", "-0,25"],
    "long": ["9007199254740993", "2"],
    "dates": ["2024-01-31", "2024-02-01 10:11:12", "2024-03-01T01:02:03.5"],
    "zones": ["2024-01-31T10:00:00Z", "2024-01-31T10:00:00+02:00"],
    "odd": ["", "NA", "nan", " 4 ", "-", "inf", "0x10", "yes", "None", "-999", "\\N", "1 200", "12%", "x"],
}


def outcome_of(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            table = ct.read_table(path, **options)
        except ct.InputError as error:
            return str(error)
    cells = {name: [None if pd.isna(cell) else cell for cell in table[name]] for name in table}
    return (
        cells,
        [dtype.kind for dtype in table.dtypes],
        list(table.index),
        [str(each.message) for each in caught],
    )


@given(
    st.lists(st.sampled_from(sorted(CELLS)), min_size=1, max_size=2).flatmap(
        lambda kinds: st.lists(
            st.sampled_from([cell for kind in kinds for cell in CELLS[kind]]), min_size=1, max_size=5
        )
    ),
    st.lists(st.sampled_from([cell for cells in CELLS.values() for cell in cells]), max_size=1),
    st.sampled_from(",;"),
    st.sampled_from([None, None, ".", ","]),
)
def test_a_column_read_whole_is_as_one_read_cell_by_cell(tmp_path_factory, usual, rare, delimiter, decimal):
    path = tmp_path_factory.mktemp("whole") / "t.csv"
    cells = (usual * 210)[:210]
    cells[101 : 101 + len(rare)] = rare
    pd.DataFrame({"k": "a", "x": cells}).to_csv(path, index=False, sep=delimiter)
    options = {"decimal": decimal, "missing": [-999], "delimiter": delimiter, "header_row": 1}
    whole = outcome_of(path, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Cells, "is_text", False)
        assert outcome_of(path, **options) == whole


@pytest.mark.parametrize("stem", ["name ", "key"])
@pytest.mark.parametrize("extra", [["NA", ""], [" caf\u00e9  b "], ["Name 1x", "KEY1x"]])
def test_many_labels_read_whole_are_as_those_read_one_by_one(tmp_path, monkeypatch, stem, extra):
    pd.DataFrame({"k": 1, "x": [f"{stem}{k}x" for k in range(10_500)] + extra}).to_csv(
        tmp_path / "t.csv", index=False
    )
    whole = outcome_of(tmp_path / "t.csv")
    monkeypatch.setattr(Cells, "is_text", False)
    assert outcome_of(tmp_path / "t.csv") == whole


@given(
    st.lists(st.text('a ,"\n\r', max_size=7), min_size=1, max_size=8),
    st.sampled_from([0, 4, 9]),
    st.sampled_from([400, 2000]),
)
def test_quoted_cells_survive_wherever_a_block_ends(tmp_path_factory, texts, place, block):
    path = tmp_path_factory.mktemp("blocks") / "t.csv"
    frame = pd.DataFrame(np.ones((200, 9)), columns=list("abcdefghi"))
    frame.insert(place, "x", ["plain"] * 100 + [f"<{text}>" for text in (texts * 100)[:100]])
    frame.to_csv(path, index=False, lineterminator="\r\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "BLOCK_BYTES", block)
        assert ct.read_table(path, text_columns=["x"])["x"].tolist() == frame["x"].tolist()


@pytest.mark.parametrize("strays", [[1500], [1500, 1503], [2999]])
@pytest.mark.parametrize("last", [True, False])
def test_a_stray_quote_far_down_swallows_no_row(tmp_path, strays, last):
    cells = ['"tall' if k in strays else "fine" for k in range(3000)]
    rows = [f"{k},0.5,{cell}" if last else f"{k},{cell},0.5" for k, cell in enumerate(cells)]
    content = "\n".join(["k,b,c", *rows, ""])
    if last and strays == [2999]:
        assert read(tmp_path, content)["k"].tolist() == list(range(3000))
    else:
        with pytest.raises(
            ct.InputError, match=f"(Row|line) {strays[0] + 2} .*quote|quote .* line {strays[0] + 2} "
        ):
            read(tmp_path, content)


def test_a_short_row_far_down_is_named(tmp_path):
    with pytest.raises(ct.InputError, match="Row 2003 "):
        read(tmp_path, "a,b\n" + "1,2\n" * 2000 + "\n3\n")
