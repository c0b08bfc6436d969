"""Rows that depend on one another are found from the data, whatever the columns are called."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import rng, run, trial_frame
from PIL import Image
from scipy import sparse

import chisel_torch as ct
from benchmarks.validity import certificates
from chisel_torch.cli.main import main
from chisel_torch.scorers import QuickScorer
from chisel_torch.statistics.groups import likeness, linked, mean_size

pytestmark = pytest.mark.filterwarnings("ignore:Column .* looks like an identifier")

KEY = np.arange(120).repeat(3)
Y = rng().standard_normal(120)[KEY] + rng(1).standard_normal(360)
PIXELS = rng().integers(256, size=(120, 8, 8), dtype=np.uint8)
TEXTS = [f"question {each}" for each in KEY]


def has_the_clusters(study, key):
    return study.cluster is not None and study.n_units == len(set(key)) == len(
        set(zip(study.cluster, key, strict=True))
    )


def table(n=360, **columns):
    return pd.DataFrame({"a": rng(2).standard_normal(n), "y": Y[:n], **columns})


ITEMS = {
    "texts": lambda: TEXTS,
    "texts in other cases": lambda: [text.upper() + " " if k % 3 else text for k, text in enumerate(TEXTS)],
    "arrays of pixels": lambda: PIXELS[KEY],
    "images": lambda: [Image.fromarray(each) for each in PIXELS[KEY]],
    "tokens": lambda: [{"input_ids": np.r_[each, 7, 9]} for each in KEY],
    "embeddings": lambda: rng().standard_normal((120, 16))[KEY],
    "a sparse matrix": lambda: sparse.csr_array(rng().poisson(0.5, (120, 50))[KEY]),
}


@pytest.mark.parametrize("form", ITEMS)
def test_rows_with_the_same_item_are_one_unit_unless_that_is_declined(form):
    study = ct.Study(ITEMS[form](), Y)
    assert has_the_clusters(study, KEY) and "360 rows count as 120 clusters" in study.notes[0]
    declined = ct.Study(ITEMS[form](), Y, cluster=False)
    assert declined.cluster is None and declined.notes == []


def test_files_of_one_image_under_several_names_are_one_unit(tmp_path):
    paths = [tmp_path / f"{row}.png" for row in range(360)]
    for path, pixels in zip(paths, PIXELS[KEY], strict=True):
        Image.fromarray(pixels).save(path)
    assert has_the_clusters(ct.Study(paths, Y), KEY)


@pytest.mark.parametrize("name", ["sample_id", "doc_id", "id", "kennung", "\u7f16\u53f7"])
@pytest.mark.parametrize("spelt", [int, "q-{:04}".format, "item {}".format])
@pytest.mark.parametrize("covariates", [None, ["a"]])
def test_a_key_is_found_under_any_name(name, spelt, covariates):
    frame = table(**{name: [spelt(each) for each in rng().permutation(120)[KEY]]}).sample(
        frac=1, random_state=0
    )
    assert has_the_clusters(ct.Study.from_frame(frame, "y", covariates=covariates), frame[name])


def test_the_claim_stays_one_about_rows_and_a_rule_needs_no_cluster():
    frame = table(key=KEY).assign(y=lambda t: t["y"] / 2 + 3 * np.sign(t["a"]) - 1)
    result = run(ct.Study.from_frame(frame, "y", covariates=["a"]), shape="box")
    assert result.region.rule.columns == ["a"] and not result.exact
    assert np.mean(result.region.contains(frame[["a"]]) == (frame["a"] > 0)) > 0.9
    assert "in a study of 120 independent clusters" in result.summary()


def test_a_few_dozen_texts_are_categories_and_the_verdict_says_so():
    study = ct.Study([f"prompt {each % 24}" for each in KEY], Y)
    assert study.cluster is None and "only 24 kinds" in study.notes[0]


def test_empty_texts_and_a_stock_phrase_link_no_rows():
    texts = [f"remark {row}" if row % 3 == 0 else ["", "thanks"][row % 3 - 1] for row in range(360)]
    assert ct.Study(texts, Y).cluster is None


def test_two_keys_that_cross_and_both_matter_are_refused():
    item = rng().integers(100, size=360)
    frame = table(text=TEXTS, rater=[f"r-{each:04}" for each in item]).assign(
        y=Y + 3 * rng(3).standard_normal(100)[item]
    )
    frame["y"] += 2 * rng(4).standard_normal(120)[KEY]
    with pytest.raises(ct.DesignError, match=r"text in 'text'.*'rater'.*cluster="):
        ct.Study.from_frame(frame, "y", text_columns=["text"])
    assert ct.Study.from_frame(frame, "y", text_columns=["text"], cluster="rater").n_units <= 100


def test_a_doubled_table_is_refused_even_if_its_columns_have_few_values():
    frame = pd.DataFrame(rng().integers(3, size=(600, 4)), columns=list("abcy"))
    assert ct.Study.from_frame(frame, "y").cluster is None
    doubled = pd.concat([frame, frame], ignore_index=True)
    with pytest.raises(ct.DesignError, match=r"Every row is in the table 2 times.*cluster=False"):
        ct.Study.from_frame(doubled, "y")
    assert len(ct.Study.from_frame(doubled, "y", cluster=False)) == 1200


def test_some_copied_rows_are_found_by_their_outcome_where_covariates_repeat_anyway():
    frame = pd.DataFrame({"a": rng().integers(3, size=300), "y": rng(1).standard_normal(300)})
    rows = np.r_[np.arange(300), np.arange(100)]
    assert has_the_clusters(ct.Study.from_frame(frame.iloc[rows].reset_index(drop=True), "y"), rows)


def test_a_switchback_is_found_or_given_as_a_pair():
    found = certificates.switchback(rng())
    given = certificates.switchback(rng(), cluster=["stadt", "tag"])
    assert found.n_units == given.n_units == 84 and "'stadt' and 'tag'" in found.notes[0]
    region = run(given, -2.0).region
    assert region.cluster_name == ["stadt", "tag"] and len(region.contains(given.x)) == len(given)
    by_names = ct.Study(given.x, given.y, given.treatment, 0.5, cluster=["stadt", "tag"])
    assert by_names.n_units == 84


def test_an_arm_that_is_constant_in_three_columns_is_found():
    cells = pd.MultiIndex.from_product([range(4), range(6), range(4)]).to_frame(name=list("abc"))
    frame = cells.assign(arm=rng().integers(2, size=96)).iloc[np.arange(96).repeat(8)].reset_index(drop=True)
    study = ct.Study.from_frame(frame.assign(y=rng(1).standard_normal(768)), "y", "arm", propensity=0.5)
    assert study.n_units == 96


@pytest.mark.parametrize("arms", [np.arange(12) % 2, np.arange(12) < 2], ids=["half", "two"])
def test_too_few_clusters_are_refused(arms):
    school = np.arange(12).repeat(20)
    frame = certificates.table(rng(), 240, escola=school, arm=1 * arms[school], y=rng(1).standard_normal(240))
    with pytest.raises(ct.DesignError, match=r"'escola'.*only 12 such clusters"):
        certificates.trial(frame, covariates=list("abc"), propensity="constant")


@pytest.mark.long
def test_measurements_with_ties_and_real_effects_link_no_rows():
    linked_studies = 0
    for seed in range(40):
        draw = rng(seed)
        frame = trial_frame(900, seed).assign(
            pressure=draw.normal(130, 30, 900).round(), days=draw.geometric(0.01, 900)
        )
        frame["y"] = frame["pressure"] / 20 + (frame["age"] > 50) + draw.standard_normal(900)
        covariates = ["age", "site", "cost", "smoker", "seen", "pressure"]
        linked_studies += ct.Study.from_frame(frame, "y", covariates=covariates).cluster is not None
    assert linked_studies <= 1  # Two or more have a chance of 0.02.


def test_likeness_is_a_z_score_under_a_smooth_trend_and_large_under_a_key():
    codes = np.sort(rng().integers(300, size=1200))
    z_scores = [likeness(codes, codes / 100 + rng(seed).standard_normal(1200)) for seed in range(200)]
    assert abs(np.mean(z_scores)) < 0.25 and np.std(z_scores) < 1.15
    assert likeness(codes, rng().standard_normal(300)[codes] + rng(1).standard_normal(1200)) > 5


def test_groupings_are_linked_through_shared_rows():
    codes = linked(np.array([0, 0, 1, 1, 2]), np.array([0, 1, 1, 2, 3]))
    assert codes.tolist() == [0, 0, 0, 0, 1] and mean_size(codes) == 17 / 5


def test_pairs_of_clusters_in_small_strata_are_revealed_together():
    cluster = np.arange(80).repeat(5)
    arm = rng().permuted(np.tile([0, 1], (40, 1)), axis=1).ravel()[cluster]
    y = 5 * rng(1).standard_normal(40)[cluster // 2] + arm + rng(2).standard_normal(400)
    study = ct.Study(
        rng(3).random((400, 2)), y, arm, 0.5, cluster=cluster, strata=cluster // 2, within_clusters=True
    )
    chiseler = ct.Chiseler(study)
    chiseler.reveal_random(100)
    assert set(np.bincount(cluster[chiseler.revealed().index] // 2)) == {0, 10}
    assert 0.5 < run(study, scorer=QuickScorer()).bound < 1


#: For each shared input: its flags, the exit status, and words of the JSON or of the error.
INPUTS = [
    ("doubled_rows", "--outcome y", 2, "1,000 rows hold 500 distinct"),
    ("both_arms", "--outcome y", 0, "3,000 clusters. Of those, 300 have rows in both arms"),
    ("switchback", "--outcome minutes", 0, "'city' and 'date' may depend on one another"),
    ("switchback", "--outcome minutes --cluster city,date", 0, '"n_units": 84'),
    ("switchback", "--outcome minutes --cluster city --cluster date", 0, '"n_units": 84'),
    (
        "start_stop",
        "--outcome tstop --event death --horizon 365 --cluster id --exclude tstart",
        2,
        "One row is needed",
    ),
    ("orders", "--outcome value --cluster customer_id --within-clusters", 2, "changes the number of rows"),
    ("counts", "--outcome converted --treatment variant --treated test --weights n", 2, "counts of rows"),
    ("ramp_up", "--outcome y --treated drug --propensity constant", 2, "follows 'stage'"),
    ("ramp_up", "--outcome y --treated drug --propensity constant --exclude stage", 2, "--after-treatment"),
    ("shares_by_phase", "--outcome y --treated drug --strata phase", 2, "not the treated share"),
    ("shares_by_phase", "--outcome y --treated drug", 2, "follows 'phase'"),
    ("schools", "--outcome y --treated drug", 0, '"n_units": 20'),
    ("visits", "--outcome y --treated drug --exclude patient", 0, '"n_units": 100'),
    ("dose", "--outcome y --treated drug", 2, "'dose' tells the arm"),
    ("follow_up", "--outcome days --treated drug --exclude death", 2, "'death' like its event flag"),
    ("follow_up", "--outcome days --treated drug --exclude death --no-event", 0, '"warnings": []'),
    ("sorted_with_id", "--outcome y --treated drug", 0, "'record' looks like an identifier, and is left out"),
    ("clean", "--outcome y --treated drug", 0, '"warnings": []'),
]


@pytest.mark.parametrize(("name", "flags", "status", "words"), INPUTS)
def test_each_shared_input_ends_as_it_should(name, flags, status, words, shared, capsys):
    flags = f"--treatment arm --propensity 0.5 --json {flags}".split()
    assert main(["check", str(shared / f"inputs/{name}.csv"), *flags]) == status
    out, errors = capsys.readouterr()
    assert words in (errors if status else out)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("signup", "--outcome paid --exclude signup"),
        (
            "clusters_in_strata",
            "--outcome y --cluster household --strata region --within-clusters --shape box",
        ),
    ],
)
def test_sound_shared_inputs_are_certified(name, flags, shared, capsys):
    flags = f"--treatment arm --propensity 0.5 --json {flags}".split()
    assert main(["run", str(shared / f"inputs/{name}.csv"), *flags]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["certified"] and facts["guaranteed"] and facts["rule"]
