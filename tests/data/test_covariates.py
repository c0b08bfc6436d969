"""Each form of covariates is read as what it is, or refused by name."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
import torch
from helpers import run, trial
from PIL import Image

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.data.images import image_tensor
from chisel_torch.scorers.encoders.cache import cache_key

TABLE = trial()
FIRST = TABLE.x[:, 0]


def finds_the_subgroup(x):
    result = run(ct.Study(x, TABLE.y, TABLE.treatment, 0.5))
    return np.mean(result.region.contains(x) == (FIRST > 0.2)) > 0.8


def arrow(values, kind):
    return pd.DataFrame({"a": pd.array(values, dtype=pd.ArrowDtype(kind))})


FRAMES = {
    "polars": lambda: polars.DataFrame({"a": FIRST, "b": ["u", "v"] * 300}),
    "arrow table": lambda: pa.table({"a": FIRST}),
    "decimal": lambda: arrow([decimal.Decimal(f"{each:.4f}") for each in FIRST], pa.decimal128(9, 4)),
    "date": lambda: arrow(
        [datetime.date.fromordinal(738_000 + int(300 * each)) for each in FIRST], pa.date32()
    ),
    "timestamp": lambda: arrow(pd.to_datetime(FIRST * 1e6, unit="s", utc=True), pa.timestamp("ns", "UTC")),
    "vectors": lambda: pd.DataFrame({"a": [None, *TABLE.x[1:]]}),
    "arrow vectors": lambda: arrow(TABLE.x.tolist(), pa.list_(pa.float64())),
    "polars vectors": lambda: polars.DataFrame({"a": TABLE.x}),
}


@pytest.mark.parametrize("name", FRAMES)
def test_columns_are_used_as_numbers(name):
    assert finds_the_subgroup(FRAMES[name]())


def test_vectors_in_a_parquet_file_are_used_and_applied(tmp_path):
    pd.DataFrame(
        {"a": list(TABLE.x), "y": FIRST + TABLE.y / 9, "tags": [["u"], ["u", "v"]] * 300}
    ).to_parquet(tmp_path / "rows.parquet")
    assert (
        main(
            [
                "run",
                f"{tmp_path}/rows.parquet",
                "--outcome",
                "y",
                "--exclude",
                "tags",
                "--out",
                f"{tmp_path}/run",
            ]
        )
        == 0
    )
    assert (
        main(["apply", f"{tmp_path}/run", f"{tmp_path}/rows.parquet", "--out", f"{tmp_path}/out.parquet"])
        == 0
    )
    applied = pd.read_parquet(tmp_path / "out.parquet")
    assert (
        list(applied) == ["a", "y", "tags", "in_subgroup"]
        and np.mean(applied["in_subgroup"] == (FIRST > 0)) > 0.9
    )


def test_paths_of_arrays_are_read(tmp_path):
    paths = [str(tmp_path / f"{row}.npy") for row in range(600)]
    for path, row in zip(paths, TABLE.x, strict=True):
        np.save(path, row)
    assert finds_the_subgroup(paths)


@pytest.mark.parametrize("suffix", ["dcm", "nii", "nii.gz", "wav", "unheard-of"])
def test_paths_of_other_files_are_refused(suffix, tmp_path):
    (tmp_path / f"scan 1.{suffix}").touch()
    paths = [str(tmp_path / f"scan 1.{suffix}")] * 5
    for x, options in ((paths, {}), (pd.DataFrame({"file": paths}), {"text_columns": ["file"]})):
        with pytest.raises(ct.InputError, match=rf"paths of files.*\.{suffix}.*Dataset"):
            ct.Study(x, np.arange(5), **options)
    assert (
        ct.Study(["see notes.txt", "fine.", "example.com", "", "ok"], np.arange(5)).schema.content == "text"
    )


@pytest.mark.parametrize(
    "x", [TABLE.x[:, None] * np.ones((12, 1)), np.random.default_rng(0).random((600, 90, 12))]
)
def test_series_are_not_taken_for_images(x):
    with pytest.raises(ct.InputError, match=r"such as series.*backbone"):
        run(ct.Study(x, TABLE.y))


def test_a_lone_column_of_undeclared_text_names_the_remedy():
    with pytest.raises(ct.InputError, match=r"'note'.*text_columns"):
        run(ct.Study(pd.DataFrame({"note": [f"seen on day {row}" for row in range(600)]}), TABLE.y))


def test_vectors_of_unequal_length_are_refused():
    with pytest.raises(ct.InputError, match=r"'a'.*one length"):
        ct.Study(pd.DataFrame({"a": [[1.0], [1.0, 2.0]] * 3}), np.arange(6))


@pytest.mark.parametrize(
    ("dtype", "low", "high"), [("uint16", 3, 200), ("uint16", 0, 4095), ("int32", -1000, 400)]
)
def test_deep_images_keep_their_contrast(dtype, low, high, tmp_path):
    pixels = np.linspace(low, high, 64).reshape(8, 8).astype(dtype)
    Image.fromarray(pixels).save(tmp_path / "deep.tif")
    np.save(tmp_path / "deep.npy", pixels)
    forms = [tmp_path / "deep.tif", tmp_path / "deep.npy", Image.fromarray(pixels), pixels.astype("int16")]
    assert torch.allclose(image_tensor(forms, 8), torch.linspace(0, 1, 64).reshape(8, 8), atol=0.01)


def test_two_deep_images_never_share_a_cache_entry():
    images = [Image.fromarray(np.full((4, 4), level, dtype="uint16")) for level in (300, 301)]
    assert cache_key(images[0], "") != cache_key(images[1], "")
