"""What a description says of a region."""

import numpy as np
import pandas as pd
import pytest
from helpers import first, rng, run, trial
from scipy import sparse

import chisel_torch as ct
from chisel_torch.data import words

ONE = ct.strategies.Adaptive(whole=False)


@pytest.fixture(scope="module")
def by_length():
    """Texts that are in the region if they are long, which those about the sea are."""
    sea = rng().random(400) < 0.4
    texts = [
        f"the {'seaside' if each else 'town'} note{k} {'.' * (k % 9)}" + "!" * 12 * int(each)
        for k, each in enumerate(sea)
    ]
    study = ct.Study(texts, sea - 0.6 + rng(1).normal(0, 0.1, 400))
    return sea, run(study, scorer=lambda batch: np.array([len(text) - 27.5 for text in batch]), strategy=ONE)


def test_the_words_that_set_a_region_apart(by_length):
    description = by_length[1].describe()
    assert (description.words_of("inside"), description.words_of("outside")) == (["seaside"], ["town"])
    assert str(description).startswith("More common inside: seaside.")


def test_a_word_that_only_one_side_has_sets_it_apart_most():
    inside = np.arange(4000) < 700
    only_inside = np.arange(4000) < 100
    mostly_inside = (np.arange(4000) >= 640) & (np.arange(4000) < 740)
    met = sparse.csc_array(np.c_[only_inside, mostly_inside, np.ones((4000, 20), dtype=bool)])
    z_scores = words.distinctive(met, inside, np.ones(4000))
    assert z_scores[0] > z_scores[1] > 2


def test_without_examples_nothing_is_of_one_row(by_length, tmp_path):
    result = by_length[1]
    assert "note" in str(result.describe())
    description = result.describe(examples=False)
    result.report(tmp_path / "page.html", examples=False)
    for shown in (str(description), description._repr_html_(), (tmp_path / "page.html").read_text()):
        assert "seaside" in shown
        assert "seaside note" not in shown
    assert description.typical == description.edge == description.examples == []


def test_typical_rows_lie_deeper_than_those_at_the_edge():
    study = trial()
    result = run(study, scorer=first, strategy=ONE)
    description = result.describe()
    inside = study.x[result.region.contains(study.x), 0]
    assert study.x[description.typical, 0].min() >= np.quantile(inside, 0.7)
    assert study.x[description.edge, 0].tolist() == sorted(inside)[:12]


def test_a_description_by_other_columns_matches_rows_by_their_index():
    x = pd.DataFrame({"dose": rng().normal(size=500)}, index=np.arange(500) * 3)
    result = run(ct.Study(x, x["dose"] + rng(1).normal(0, 0.2, 500)), shape="box", strategy=ONE)
    site = pd.Series(np.where(result.region.contains(x), "north", "south"), x.index, name="site")
    table = result.describe(by=site[::-1]).by.set_index("covariate")
    assert table.filter(like="north", axis=0)[["inside", "outside"]].to_numpy().tolist() == [["100%", "0%"]]
    with pytest.raises(ct.InputError, match="mismatched"):
        result.describe(by=site.reset_index(drop=True))
    with pytest.raises(ct.InputError, match="3 rows"):
        result.describe(by=[1, 2, 3])


def test_a_failed_run_describes_no_one_and_its_report_has_no_raw_numbers(tmp_path):
    result = run(trial(), 9.0, alpha=0.1 + 0.2)
    assert str(result.describe()) == "No subgroup was certified, so there is nothing to describe."
    result.report(tmp_path / "page.html")
    assert "0000000" not in (tmp_path / "page.html").read_text()
