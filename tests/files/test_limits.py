"""Past a limit, a file is refused before it fills the memory."""

import gzip
import subprocess
import sys

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import chisel_torch as ct

#: Far less than any of the files below takes when unpacked and read.
CAPPED = """
import resource, sys
import chisel_torch as ct
read = ct.read_table
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 3 * 2**29, size + 3 * 2**29))
for path in sys.argv[1:]:
    try:
        read(path)
    except ct.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The cap on memory is Linux's.")
@pytest.mark.long
def test_a_small_file_that_unpacks_to_gigabytes_is_refused_under_a_cap_on_memory(tmp_path):
    contents = {
        "rows.csv.gz": (b"a\n", b"1\n", "CHISEL_MAX_ROWS"),
        "long_rows.csv.gz": (b"a,b\n", b"x" * 98 + b",1\n", "CHISEL_MAX_EXPANSION"),
        "line.csv.gz": (b"a,b\n1,", b"x", "CHISEL_MAX_TEXT"),
        "t.rds": (b"X\n", b"\0", "CHISEL_MAX_EXPANSION"),
    }
    for name, (start, piece, _) in contents.items():
        (tmp_path / name).write_bytes(
            gzip.compress(start) + gzip.compress(piece * (10**7 // len(piece))) * 300
        )
    book = openpyxl.Workbook()
    book.active["A1"] = "a"
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "corner.xlsx")
    command = [sys.executable, "-c", CAPPED, *contents, "corner.xlsx"]
    lines = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    for line, name in zip(lines, [*(each[2] for each in contents.values()), "CHISEL_MAX_CELLS"], strict=True):
        assert "over the limit" in line and name in line


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "sav": pyreadstat.write_sav,
    "rds": lambda frame, path: rdata.write_rds(path, frame.astype({"b": object})),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(("name", "size"), [("ROWS", 50), ("CELLS", 100), ("TEXT", 200)])
def test_each_limit_holds_in_every_format_and_can_be_raised(tmp_path, monkeypatch, suffix, name, size):
    path = tmp_path / f"t.{suffix}"
    WRITERS[suffix](pd.DataFrame({"a": [0.5] * 50, "b": ["y"] * 49 + ["x" * 180]}), path)
    monkeypatch.setenv(f"CHISEL_MAX_{name}", str(size * 0.8))
    with pytest.raises(ct.InputError, match=f"over the limit.*CHISEL_MAX_{name}"):
        ct.read_table(path)
    monkeypatch.setenv(f"CHISEL_MAX_{name}", str(size))
    assert len(ct.read_table(path)) == 50
