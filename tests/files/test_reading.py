import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import trial_frame
from hypothesis import given
from hypothesis import strategies as st

import chisel_torch as ct
from chisel_torch import limits
from chisel_torch.columns.table import Source, Table

FRAME = trial_frame(60).astype({"smoker": int})
CSV = FRAME.to_csv(index=False)


def read(tmp_path, content, name="table.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ct.read_table(tmp_path / name, **options)


def assert_clean(table):
    table = table.reset_index(drop=True).astype({"seen": FRAME["seen"].dtype})
    pd.testing.assert_frame_equal(table, FRAME, check_dtype=False)


def rewritten(**columns):
    return FRAME.assign(**columns).to_csv(index=False)


TEXT_FORMS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 with no mark": CSV.encode("utf-16-le"),
    "gzip": gzip.compress(CSV.encode()),
    "semicolons and decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "excel hint": "sep=|\r\n" + FRAME.to_csv(index=False, sep="|"),
    "thousands": rewritten(cost=FRAME["cost"].map("${:,.2f}".format, na_action="ignore")),
    "title": "Trial of the drug,,,,,,\nExported today\n\n" + CSV,
    "empty rows": CSV.replace("\n", "\n,,,,,,\n\n", 5),
    "spaces": CSV.replace(",", " , "),
    "case": CSV.replace("north", "NORTH", 2).replace("drug", "Drug", 2),
    "yes and no": rewritten(
        cured=FRAME["cured"].map({1: "Yes", 0: "no"}), smoker=FRAME["smoker"].map({1: "TRUE", 0: "FALSE"})
    ),
    "full width": rewritten(
        cost=FRAME["cost"].map(lambda x: "".join(chr(ord(c) + 0xFEE0) for c in str(x)), "ignore")
    ),
    "day first": rewritten(seen=FRAME["seen"].dt.strftime("%d/%m/%Y")),
    "month first": rewritten(seen=FRAME["seen"].dt.strftime("%m/%d/%y")),
    "month names": rewritten(seen=FRAME["seen"].dt.strftime("%d-%b-%Y")),
    "missing": rewritten(
        cost=FRAME["cost"].astype(object).fillna(pd.Series(["N/A", ".", "null", "-", "#N/A", "missing"] * 10))
    ),
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_each_form_of_text_reads_as_the_clean_file(form, tmp_path):
    assert_clean(read(tmp_path, TEXT_FORMS[form]))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "xpt", "csv.zip", "tsv.bz2", "csv.xz"])
def test_each_format_reads_as_the_clean_file(suffix, tmp_path):
    path = tmp_path / f"table.{suffix}"
    if suffix in ("dta", "sav"):
        coded, labels = (
            FRAME.assign(arm=FRAME["arm"].map({"drug": 1, "placebo": 2})),
            {1: "drug", 2: "placebo"},
        )
        getattr(pyreadstat, f"write_{suffix}")(
            coded, path, variable_value_labels={"arm": labels, "age": {20: "youngest"}}
        )
    elif suffix == "xpt":
        pyreadstat.write_xport(FRAME, path)
    elif suffix == "xlsx":
        FRAME.to_excel(path, index=False, startrow=2)
    else:
        (FRAME.to_parquet if suffix == "parquet" else FRAME.to_csv)(path, index=False)
    assert_clean(ct.read_table(path))


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("a;b\n1.234;1\n2.500;2\n", "'a'.*--decimal", {"decimal": ","}, 1234),
        ("a,b\n01/02/2024,1\n", "'a'.*--dayfirst", {"dayfirst": True}, pd.Timestamp("2024-02-01")),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, message, option, value, tmp_path):
    with pytest.raises(ct.InputError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **option)["a"].iloc[0] == value


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "t.csv", "empty"),
        ("1,2\n3,4\n", "t.csv", "holds data where column names"),
        ("a,a\n1,2\n", "t.csv", "appears twice"),
        (CSV + "1,2\n", "t.csv", "Row 62"),
        ("not a workbook", "t.xlsx", "cannot be read"),
        (gzip.compress(CSV.encode())[:200], "t.csv.gz", "cannot be read"),
        ("a," * limits.COLUMNS + "b\n", "t.csv", "over the limit"),
    ],
    ids=range(7),
)
def test_a_broken_file_gets_a_clear_error(content, name, message, tmp_path):
    with pytest.raises(ct.InputError, match=message):
        read(tmp_path, content, name)


def test_declared_codes_are_missing_and_real_labels_are_not(tmp_path):
    table = read(tmp_path, "a,drug,sex\n-999.0,None,F\n2,aspirin,F\n", missing=[-999])
    assert (
        np.isnan(table["a"].iloc[0])
        and table["drug"].tolist() == ["None", "aspirin"]
        and table["sex"].iloc[0] == "F"
    )


@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=6),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_grouped_numbers_keep_their_value(cents, marks):
    cells = [f"{each / 100:,.2f}".translate(str.maketrans(",.", marks)) for each in cents]
    assert Table(pd.DataFrame({"a": cells}), Source(usual_mark=None)).read(["a"], {}).frame["a"].tolist() == [
        each / 100 for each in cents
    ]


def test_a_portable_file_has_no_code_page_to_name(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"A": [1.0, 2.0]}), tmp_path / "t.por")
    with pytest.raises(ct.InputError, match="Leave out encoding"):
        ct.read_table(tmp_path / "t.por", encoding="cp1252")
