"""No save or report holds a row's covariates, text or picture, unless that was asked for."""

import base64
import io
import json
import re
from dataclasses import dataclass

import numpy as np
import own_code
import pandas as pd
import pytest
import safetensors.numpy
from helpers import ROOT, rng, run, trial
from PIL import Image
from saved.cases import studies
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from torch import nn

import chisel_torch as ct
from chisel_torch import scorers
from chisel_torch.strategies import Searches, Slices

N = 400
GOOD = rng().random(N) < 0.45
Y = np.where(GOOD, 1.0, -1.0) + 0.5 * rng(1).standard_normal(N)
WIDE = 0.35 * GOOD[:, None] + rng(2).standard_normal((N, 150))
SPARSE = np.c_[2.0 * GOOD, np.where(rng(3).random((N, 299)) < 0.1, rng(4).uniform(1, 2, (N, 299)), 0)]
IMAGES = (rng().integers(60, size=(N, 12, 12)) + 190 * GOOD[:, None, None] * (np.arange(12) % 4 < 2)).astype(
    np.uint8
)
TEXTS = [f"{'wonderful' if good else 'dreadful'} film secret{row}" for row, good in enumerate(GOOD)]
#: Values that one row has: in a column that is otherwise missing, and in one that is otherwise 0.
LONE_VALUES = (73_519.25, 48_211.75)
TABLE = pd.DataFrame(WIDE[:, :6] + GOOD[:, None]).add_prefix("c")
TABLE["only"] = np.r_[LONE_VALUES[0], np.full(N - 1, np.nan)]
TABLE["rare"] = np.r_[0, LONE_VALUES[1], np.zeros(N - 2)]
TABLE["place"] = [f"secret{row // 3}" if row < 90 and GOOD[row] else "usual" for row in range(N)]


def network(backbone, **options):
    return scorers.NeuralScorer(scorers.Direct(backbone), epochs=2, **options)


def small_encoder():
    return scorers.DefaultScorer(image_encoder=scorers.Encoder("facebook/dinov2-small", size=14))


#: For each built-in scorer and kind of covariate: the covariates, and arguments of chisel.
CASES = {
    "default, table": (TABLE, dict),
    "default, wide": (WIDE, dict),
    "default, wide, nothing certified": (WIDE, lambda: {"cutoff": 9}),
    "default, sparse": (sparse.csr_array(SPARSE), dict),
    "default, texts": (TEXTS, dict),
    "default, images": (IMAGES, lambda: {"scorer": small_encoder()}),
    "default, slices of texts": (TEXTS, lambda: {"strategy": Slices(2)}),
    "box, table": (TABLE, lambda: {"shape": "box"}),
    "box of the outcome, table": (TABLE, lambda: {"scorer": scorers.BoxScorer(None)}),
    "box, texts": (TEXTS, lambda: {"shape": "box"}),
    "topics, texts": (TEXTS, lambda: {"scorer": scorers.Topics(2)}),
    "concepts, texts": (TEXTS, lambda: {"scorer": scorers.Concepts(["praise", "scorn"])}),
    "network, wide": (WIDE, lambda: {"scorer": network(nn.Linear(150, 150))}),
    "network, images": (IMAGES, lambda: {"scorer": network(scorers.small_cnn(4), image_size=12)}),
    "estimator, table": (TABLE, lambda: {"scorer": Ridge()}),
    "quick, wide": (WIDE, lambda: {"scorer": scorers.QuickScorer()}),
}


def saved_arrays(folder):
    """Every array, and every list of numbers in the manifest."""
    (weights,) = folder.glob("*.safetensors")
    lists = re.findall(r"\[[-\d.e, ]+\]", (folder / "result.json").read_text())
    arrays = [*safetensors.numpy.load_file(weights).values(), *map(json.loads, lists)]
    return [np.nan_to_num(np.asarray(each, dtype=float), posinf=0, neginf=0) for each in arrays]


def rows_in(arrays, rows):
    """How many rows some array has, as they are or with each column shifted and scaled, along either axis."""

    def standardized(matrix, axis):
        centred = matrix - matrix.mean(axis, keepdims=True)
        return centred / (centred.std(axis, keepdims=True) + 1e-12)

    width = rows.shape[1]
    found = np.zeros(len(rows), dtype=bool)
    for array in (each for each in arrays if each.ndim in (1, 2) and each.size):
        for matrix in (
            each for each in (np.atleast_2d(array), np.atleast_2d(array.T)) if each.shape[1] >= width
        ):
            for form in (rows, rows - rows.mean(axis=0), standardized(rows, 0)):
                correlations = standardized(matrix[:, :width], 1) @ standardized(form, 1).T / width
                found |= (correlations > 0.99).any(axis=0)
    return int(found.sum())


def as_matrices(study):
    """The rows as given and as embedded, where they have enough numbers to be told from chance."""
    for x in (study.source.x, study.x):
        if isinstance(x, pd.DataFrame):
            x = x[sorted(x.select_dtypes("number"), key=str)].dropna(axis=1).to_numpy()
        if not isinstance(x, list) and np.prod(x.shape[1:]) > 50:
            yield (x.toarray() if sparse.issparse(x) else np.asarray(x, dtype=float)).reshape(len(study), -1)


@pytest.mark.filterwarnings("error::chisel_torch.ChiselWarning")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.long(
    "slices", "default, texts", "default, images", "topics, texts", "concepts, texts", "default, wide"
)
def test_no_saved_array_or_file_holds_a_row(case, tmp_path):
    x, options = CASES[case]
    result = run(ct.Study(x, Y, cluster=False), **{"strategy": Searches(2)} | options())
    assert result.certified != case.endswith("nothing certified") and result.predictor.model is not None
    result.save(tmp_path / "run")
    result.report(tmp_path / "run/report.html")
    arrays = saved_arrays(tmp_path / "run")
    assert [rows_in(arrays, rows) for rows in as_matrices(result.study)] in ([], [0], [0, 0])
    numbers = np.concatenate([np.zeros(0), *(each.ravel() for each in arrays)])
    assert not any(
        np.isclose(factor * np.abs(numbers), value, rtol=1e-4).any()
        for value in LONE_VALUES
        for factor in (1, 5)
    )
    assert N not in {size for each in arrays if each.ndim > 1 for size in each.shape}
    everything = b"".join(path.read_bytes() for path in (tmp_path / "run").iterdir())
    assert not re.search(rb"secret|(?<![\d.])(73519|48211)", everything)
    pictures = re.findall(rb"base64,([^\"]+)", everything)
    assert all(max(Image.open(io.BytesIO(base64.b64decode(each))).size) > 96 for each in pictures)


def test_that_search_finds_the_rows_that_format_3_kept():
    rows = studies()["wide"].x
    assert rows_in(saved_arrays(ROOT / "tests/saved/format-3/wide-searches"), rows) > len(rows) / 2


@dataclass
class Stored(scorers.Model):
    x: np.ndarray
    y: np.ndarray

    def predict(self, x):
        return scorers.Prediction(
            self.y[np.abs(x[:, :1] - self.x[:, 0]).argsort(axis=1)[:, :40]].mean(axis=1)
        )


class Storing(scorers.Scorer):
    def update(self, chiseler):
        rows = chiseler.revealed()
        return Stored(rows.x, scorers.pseudo_outcomes(rows))


@pytest.mark.parametrize(
    "scorer",
    [KNeighborsRegressor(20), make_pipeline(StandardScaler(), SVR()), own_code.NearestRows(), Storing()],
    ids=lambda each: type(each).__name__,
)
def test_a_model_that_needs_rows_is_saved_only_if_that_is_asked_for(scorer, tmp_path):
    result = run(trial(), scorer=scorer, strategy=ct.strategies.DataSplitting())
    with pytest.raises(ct.InputError, match=r"keeps rows.*rows=True"):
        result.save(tmp_path / "run")
    assert not (tmp_path / "run").exists()
    result.save(tmp_path / "run", rows=True)
    region = ct.load(tmp_path / "run", allow_pickle=True).region
    assert np.array_equal(region.contains(trial().x), result.region.contains(trial().x))


def test_a_run_is_saved_without_a_model_of_all_rows_that_keeps_them(tmp_path):
    result = run(trial(), 9, scorer=KNeighborsRegressor())
    with pytest.warns(ct.ChiselWarning, match=r"will not predict.*rows=True"):
        result.save(tmp_path / "run")
    assert max(each.size for each in saved_arrays(tmp_path / "run")) == len(trial())  # The step of each row.
