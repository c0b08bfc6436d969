"""Files as trials really save them: each kind of misreading, and each way on."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from helpers import trial_frame
from hypothesis import given
from hypothesis import strategies as st

import chisel_torch as ct
from chisel_torch.columns.identifiers import is_personal
from chisel_torch.data.tabulate import Tabulator

pytestmark = pytest.mark.filterwarnings("error::chisel_torch.ChiselWarning")
FRAME = trial_frame(120)[["age", "site", "cost", "arm", "cured"]]
CSV = FRAME.to_csv(index=False)


def read(tmp_path, content, name="table.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ct.read_table(tmp_path / name, **options).reset_index(drop=True)


def assert_same(table, expected=FRAME):
    pd.testing.assert_frame_equal(
        table.reset_index(drop=True), expected, check_dtype=False, check_categorical=False
    )


def study(table, **options):
    return ct.Study.from_frame(table, "cured", "arm", treated="drug", propensity=0.5, **options)


def labelled(tmp_path, suffix, frame, **labels):
    getattr(pyreadstat, f"write_{suffix}")(frame, tmp_path / f"t.{suffix}", variable_value_labels=labels)
    return tmp_path / f"t.{suffix}"


ONE_TWO = FRAME.assign(cured=2 - FRAME["cured"])


@pytest.mark.parametrize("suffix", ["sav", "dta"])
@pytest.mark.parametrize(
    ("labels", "level"),
    [
        ({1: "Yes", 2: "No", 9: "Refused"}, None),
        ({1: "Yes", 2: "No"}, 1),
        ({1: "Ja", 2: "Nein", 9: "Unbekannt"}, "ja"),
        ({1: "Alive", 2: "Dead"}, 1),
    ],
)
def test_a_labelled_outcome_goes_by_its_labels(tmp_path, suffix, labels, level):
    table = ct.read_table(labelled(tmp_path, suffix, ONE_TWO, cured=labels))
    assert study(table, outcome_level=level).y.tolist() == FRAME["cured"].tolist()
    if labels[1] != "Yes":
        with pytest.raises(ct.InputError, match="--outcome-level"):
            study(table)


@pytest.mark.parametrize(
    "labels", [{1: "Yes", 2: "No", 3: "Maybe"}, {1: "Oui", 2: "Non", 3: "NSP"}, {1: "Yes", 2: "No"}]
)
def test_a_third_answer_is_never_a_number(tmp_path, labels):
    path = labelled(
        tmp_path, "sav", ONE_TWO.assign(cured=ONE_TWO["cured"].mask(FRAME.index < 5, 3)), cured=labels
    )
    with pytest.raises(ct.InputError, match="--missing"):
        study(ct.read_table(path))
    with pytest.warns(ct.ChiselWarning, match="5 rows with a missing outcome"):
        kept = study(
            ct.read_table(path, missing={"cured": 3}), missing_outcome="drop", outcome_level=labels[1]
        )
    assert kept.y.tolist() == FRAME["cured"].tolist()[5:]


@pytest.mark.parametrize(
    "labels", [dict(enumerate(["Bad", "Poor", "Fair", "Good", "Best"], 1)), {1: "Bad", 5: "Best"}]
)
def test_a_scale_stays_a_number(tmp_path, labels):
    scale = FRAME.assign(cured=np.arange(120) % 5 + 1)
    assert (
        study(ct.read_table(labelled(tmp_path, "sav", scale, cured=labels))).y.tolist()
        == scale["cured"].tolist()
    )


def test_an_outcome_of_labels_needs_its_level_and_blanks_are_no_only_beside_one_label(tmp_path):
    for names, level in (
        (["Dead", "Alive"], "alive"),
        (["", "x"], "x"),
        (["", "Yes"], "Yes"),
        (["", "1"], 1),
    ):
        table = read(tmp_path, FRAME.assign(cured=np.array(names)[FRAME["cured"]]).to_csv(index=False))
        with pytest.raises(ct.InputError, match="--outcome-level"):
            study(table, missing_outcome="drop")
        assert study(table, outcome_level=level).y.tolist() == FRAME["cured"].tolist()
    gaps = FRAME.assign(cured=FRAME["cured"].map({0: "Dead", 1: "Alive"}).mask(FRAME.index == 3))
    with pytest.raises(ct.InputError, match="missing in 1 row"):
        study(gaps, outcome_level="Alive")
    with pytest.raises(ct.InputError, match="no label 'Well'"):
        study(gaps, outcome_level="Well")


@pytest.mark.parametrize("form", ["sav", "csv"])
def test_a_rule_is_true_of_the_file(tmp_path, form):
    rng = np.random.default_rng(0)
    smokes, arm, north = (rng.integers(2, size=800) for _ in range(3))
    y = arm * (4 * smokes * north - 2) + rng.standard_normal(800)
    names = pd.DataFrame(
        {"smoker": np.array(["No", "Yes"])[smokes], "site": np.array(["south", "north"])[north]}
    )
    codes, rest = pd.DataFrame({"smoker": smokes + 1, "site": north + 7}), {"arm": arm, "y": y}
    if form == "sav":
        path = labelled(
            tmp_path, "sav", codes.assign(**rest), smoker={1: "No", 2: "Yes"}, site={7: "south", 8: "north"}
        )
        table = ct.read_table(path)
    else:
        names[::9] = names[::9].map(str.upper)
        table = read(tmp_path, names.assign(**rest).to_csv(index=False))
    ct.chisel(ct.Study.from_frame(table, "y", "arm", propensity=0.5), shape="box", progress=False).save(
        tmp_path / "run"
    )
    region = ct.load(tmp_path / "run").region
    assert 'smoker is "Yes"' + " (code 2)" * (form == "sav") in str(region.rule).replace("YES", "Yes")
    conditions, inside = region.rule.to_dict()["conditions"], (smokes * north == 1).tolist()
    for frame, by_code in [(names, False)] + [(codes, True)] * (form == "sav"):
        listed = [each["codes"] if by_code else each.get("in", each.get("not_in")) for each in conditions]
        met = [
            frame[each["column"]].isin(values) == ("in" in each)
            for each, values in zip(conditions, listed, strict=True)
        ]
        assert np.all(met, axis=0).tolist() == inside
    assert region.contains(table).tolist() == inside
    with pytest.raises(ct.InputError, match="codes other than 1 and 0"):
        region.contains(table.assign(smoker=codes["smoker"].to_numpy()))
    swapped = ct.Study.from_frame(table.assign(smoker=1 - table["smoker"]), "y", "arm", propensity=0.5)
    assert "smoker < 1" in str(ct.chisel(swapped, shape="box", progress=False).region.rule)


@pytest.mark.parametrize("delimiter", ["\t", ","])
@pytest.mark.parametrize("place", [0, 2, 5])
@pytest.mark.parametrize(
    "notes",
    [
        {10: '"fine'},
        {10: '"fine', 90: 'scar of 2"'},
        {10: '"', 11: '"'},
        {118: '"x'},
        {119: '"x'},
        {3: '"a', 50: '"b'},
    ],
    ids=range(6),
)
def test_a_stray_quote_never_swallows_a_row(tmp_path, delimiter, place, notes):
    rows = [line.split(",") for line in CSV.splitlines()]
    for number, row in enumerate(rows, -1):
        row.insert(place, "note" if number < 0 else notes.get(number, "ok"))
    content = "\n".join(map(delimiter.join, rows)) + "\n"
    if place == 5 and min(notes) == 119:  # No row follows it.
        assert_same(read(tmp_path, content).drop(columns="note"))
    else:
        with pytest.raises(
            ct.InputError, match=f"Row {min(notes) + 2} .*quote|quote .* line {min(notes) + 2} "
        ):
            read(tmp_path, content)


@given(st.lists(st.text('ab1,"\n ', max_size=12), min_size=3, max_size=8), st.integers(0, 2))
def test_properly_quoted_line_breaks_keep_working(tmp_path_factory, texts, place):
    frame = FRAME[["age", "cured"]][: len(texts)].copy()
    frame.insert(place, "note", [f"a{text}b" for text in texts])
    assert_same(read(tmp_path_factory.mktemp("t"), frame.to_csv(index=False), text_columns=["note"]), frame)


@pytest.mark.parametrize("form", ["dta", "sav", "labels", "xpt", "parquet", "rds"])
def test_in_a_typed_file_na_is_a_label(tmp_path, form):
    frame = pd.DataFrame({"region": ["NA", "EU", "null"] * 5, "dose": ["1.5", "NA", "2"] * 5})
    path = tmp_path / f"t.{form}"
    if form == "labels":
        path = labelled(
            tmp_path, "dta", frame.assign(region=[1, 2, 3] * 5), region={1: "NA", 2: "EU", 3: "null"}
        )
    elif form == "parquet":
        frame.to_parquet(path)
    elif form == "rds":
        rdata.write_rds(path, frame.astype(object))
    else:
        getattr(pyreadstat, f"write_{form.replace('xpt', 'xport')}")(frame, path)
    assert_same(ct.read_table(path), frame.assign(dose=[1.5, np.nan, 2] * 5))


@pytest.mark.parametrize(
    ("name", "code"), [("age", -999), ("age", 999), ("cost", -99), ("cured", 99), ("cured", -9)]
)
def test_a_code_far_from_the_rest_is_named_and_can_be_declared_for_its_column(tmp_path, name, code):
    coded = FRAME.assign(
        **{name: FRAME[name].mask(FRAME.index < 3, code)}, other=np.r_[code, np.arange(119) * 20 - 1200.5]
    )
    message = f"'{name}' has {code} in 3 row.*--missing \"{name}={code}"
    is_outcome = name == "cured"
    with pytest.raises(ct.DesignError, match=message) if is_outcome else pytest.warns(match=message):
        study(coded)
    assert study(coded, real=code).notes == []
    table = read(tmp_path, coded.to_csv(index=False), missing=[f"{name}={code}"])
    assert table[name][:3].isna().all() and table["other"][0] == code
    with pytest.raises(ct.InputError, match="does not have"):
        read(tmp_path, CSV, missing=["agee=-999"])


def test_ordinary_numbers_get_no_warning():
    ordinary = {
        "change": np.arange(120) % 100 - 99,
        "percent": np.arange(120) % 100,
        "minus": np.arange(120) % 3 - 1,
    }
    assert not study(FRAME.assign(**ordinary)).notes
    with pytest.warns(ct.ChiselWarning, match="Column 1 has -999"):
        ct.Study(np.c_[FRAME["age"], FRAME["age"].mask(FRAME.index == 0, -999)], FRAME["cured"])


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["G\u00f6rlitz", "\u20ac 12 \u2013 15"]),
        ("cp1251", ["\u041c\u043e\u0441\u043a\u0432\u0430", "\u041a\u0430\u0437\u0430\u043d\u044c"]),
        ("cp932", ["\u6771\u4eac", "\u3055\u3044\u305f\u307e"]),
    ],
)
def test_a_legacy_code_page_is_asked_for_and_then_read(tmp_path, encoding, towns):
    frame = FRAME.assign(site=np.resize(towns, 120))
    content = frame.to_csv(index=False).encode(encoding)
    with pytest.raises(ct.InputError, match=r"line 2\..*--encoding"):
        read(tmp_path, content)
    assert_same(read(tmp_path, content, encoding=encoding), frame)


def test_damaged_utf8_is_not_taken_for_a_code_page(tmp_path):
    with pytest.raises(ct.InputError, match=r"line 122.*--encoding"):
        read(tmp_path, CSV.encode() + b"50,\xff,1,drug,1\n")


def qualtrics():
    header, *rows = CSV.splitlines()
    imports = [",".join(f'"{{""ImportId"":""QID{k}""}}"' for k in range(5))]
    return "\n".join([header, 'Your age?,"Where, if\nanywhere?",Cost,Arm,Cured?', *imports, *rows])


TWO_WORDS = FRAME.replace({"north": "far north"})
LAYOUTS = {
    "qualtrics": (qualtrics(), FRAME),
    "aligned": (FRAME.to_string(index=False), FRAME),
    "printed, with row numbers": (FRAME.to_string(), FRAME),
    "aligned, with blanks and spaces in labels": (TWO_WORDS.to_string(index=False, na_rep=""), TWO_WORDS),
    "a title and a rule": (
        "Trial listing\n\n" + FRAME.to_string(index=False).replace("\n", "\n-----\n", 1),
        FRAME,
    ),
    "one space": (TWO_WORDS.to_csv(index=False, sep=" "), TWO_WORDS),
    "decimal commas": (FRAME.to_string(index=False, decimal=","), FRAME),
    "write.table": (FRAME.to_csv(sep=" ", quoting=2, index_label=False, na_rep="NA"), FRAME),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_reads_as_the_clean_file(tmp_path, layout):
    assert_same(read(tmp_path, LAYOUTS[layout][0], "table.txt"), LAYOUTS[layout][1])


def test_one_column_of_sentences_is_not_split(tmp_path):
    assert read(tmp_path, "the text\nvery good\nquite bad\n").columns.tolist() == ["the text"]


@pytest.mark.parametrize("form", ["csv", "spaces", "xlsx"])
def test_a_file_with_no_header_is_refused_until_that_is_said(tmp_path, form):
    path = tmp_path / f"t.{form}"
    if form == "xlsx":
        FRAME.to_excel(path, index=False, header=False)
    else:
        path.write_text((FRAME.to_csv if form == "csv" else FRAME.to_string)(index=False, header=False))
    with pytest.raises(ct.InputError, match="--no-header"):
        ct.read_table(path)
    assert_same(ct.read_table(path, no_header=True), FRAME.set_axis([f"V{k}" for k in range(1, 6)], axis=1))


def test_years_are_names(tmp_path):
    assert read(tmp_path, "land,2019,2020\nChad,1,2\nPeru,3,4\n").columns.tolist() == ["land", "2019", "2020"]


def test_rs_files_are_read(tmp_path):
    frame = FRAME.astype({"site": "category", "arm": object, "age": "Int32", "cured": "Int32"})
    rdata.write_rds(tmp_path / "t.rds", frame)
    assert_same(ct.read_table(tmp_path / "t.rds"))
    rdata.write_rda(tmp_path / "t.RData", {"trial": frame, "other": frame[:3], "n": np.ones(2)})
    with pytest.raises(ct.InputError, match=r"'trial', 'other'.*--sheet"):
        ct.read_table(tmp_path / "t.RData")
    assert_same(ct.read_table(tmp_path / "t.RData", sheet="trial"))


def r_vector(values, **attributes):
    """A vector in R's text serialization, as rdata cannot write classes."""
    kind = 19 if isinstance(values, dict) else 16 if isinstance(values[0], str) else 14
    if kind == 19:
        values, attributes = list(values.values()), attributes | {"names": r_vector(list(values))}
    items = [f"262153\n{len(each)}\n{each}" if kind == 16 else str(each) for each in values]
    lines = [str(kind + 512 * bool(attributes) + 256 * ("class" in attributes)), str(len(items)), *items]
    for name, value in attributes.items():
        lines += [f"1026\n1\n262153\n{len(name)}\n{name}", value]
    return "\n".join(lines + ["254"] * bool(attributes))


def test_rs_dates_and_labelled_columns_are_read(tmp_path):
    labels = r_vector([1, 2], names=r_vector(["Yes", "No"]))
    columns = {
        "seen": r_vector([19723, 19724], **{"class": r_vector(["Date"])}),
        "cured": r_vector(
            [2, 1], labels=labels, **{"class": r_vector(["haven_labelled", "vctrs_vctr", "double"])}
        ),
    }
    tibble = {"class": r_vector(["tbl_df", "tbl", "data.frame"]), "row.names": r_vector(["a", "b"])}
    table = read(tmp_path, f"A\n2\n262400\n131840\n{r_vector(columns, **tibble)}\n", "t.rds")
    assert table["seen"].tolist() == list(pd.date_range("2024-01-01", periods=2)) and table[
        "cured"
    ].tolist() == [0, 1]


NAMES = [
    f"{first} {last}"
    for first in ("Ana", "Li", "Omar", "Zo\u00eb", "Tom")
    for last in ("Ng", "O'Hara", "van Dam", "Roy", "Diaz")
]


@pytest.mark.parametrize(
    ("name", "values", "personal"),
    [
        ("V7", ["a@example.com", "b@example.com"], True),
        ("remarks", ["fine", "write to a@example.com", "ok"], True),
        ("V7", NAMES, True),
        ("doctor", NAMES[:4], True),
        ("V7", ["Dr. Ng", "Dr Roy"], True),
        ("RecipientLastName", ["Ng", "Roy", "Diaz"], True),
        ("V7", [f"{k} Mill Road, Leeds" for k in range(1, 6)], True),
        ("V7", [f"Hauptstra\u00dfe {k}" for k in range(1, 6)], True),
        ("V7", [f"(555) 010-{k:04}" for k in range(5)], True),
        ("V7", [f"10.0.0.{k}" for k in range(5)], True),
        ("V7", [f"MRN-{k:06}" for k in range(25)], True),
        ("patient_id", list(range(100, 125)), True),
        ("nhs number", list(range(9_000_000_000, 9_000_000_025)), True),
        ("email", ["Yes", "No"], False),
        ("phone", ["iPhone", "Android", "none"], False),
        ("phone_calls", list(range(40)), False),
        ("site_id", [f"S{k:03}" for k in range(40)], False),
        ("drug_name", ["Aspirin", "Warfarin", "Heparin"], False),
        ("hospital", NAMES, False),
        ("subject", ["Maths", "Art", "Music"] * 5, False),
        ("segment", ["Mens E-Mail", "Womens E-Mail", "No E-Mail"], False),
        ("seen", [f"2024-01-{k:02}" for k in range(1, 29)], False),
        ("band", [f"{k}00-{k}99" for k in range(1, 9)], False),
        ("mother", ["None", "High School", "College Degree"], False),
    ],
)
def test_what_looks_personal_however_often_it_repeats(name, values, personal):
    assert is_personal(pd.Series(values * 12, name=name)) == personal


def test_remarks_that_are_mostly_blank_add_few_inputs():
    rng = np.random.default_rng(0)
    remarks = np.where(rng.random(4000) < 0.1, rng.integers(80, size=4000).astype(str), None)
    frame = pd.DataFrame({"remark": np.where(np.arange(4000) < 200, "late", remarks)})
    tabulator = Tabulator.fit(frame, ct.Study(frame, rng.random(4000)).schema)
    assert tabulator.levels == {"remark": (None, "late")} and tabulator.n_filled == 0
