"""From labels and predictions, or from a log, to a named slice."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import rng
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logit
from sklearn import metrics

import chisel_torch as ct
from chisel_torch.auditing.answers import Reading
from chisel_torch.auditing.metrics import metric_named, word_errors
from chisel_torch.cli.main import main

ONE = {"strategy": ct.strategies.Together(), "progress": False}


def classified(n=2500):
    """Positives are missed where ``a`` is high, and negatives are flagged where ``b`` is."""
    draw = rng()
    x = pd.DataFrame(draw.random((n, 3)), columns=list("abc"))
    labels = draw.random(n) < 0.3 + 0.3 * (x["c"] > 0.5)
    chance = np.where(labels, 0.9 - 0.4 * (x["a"] > 0.7), 0.08 + 0.35 * (x["b"] > 0.7))
    return x, labels.to_numpy(), draw.random(n) < chance


def judged(metric, labels, predictions, **options):
    return Reading(metric_named(metric), **options).judged(pd.Series(labels), pd.DataFrame(predictions))


@pytest.mark.parametrize(
    ("metric", "reference"),
    [
        ("error", metrics.zero_one_loss),
        ("accuracy", metrics.accuracy_score),
        ("recall", metrics.recall_score),
        ("precision", metrics.precision_score),
        ("F1", metrics.f1_score),
        ("false-positive rate", lambda true, said: 1 - metrics.recall_score(~true, ~said)),
    ],
)
def test_each_metric_is_scikit_learns(metric, reference):
    _, labels, predictions = classified()
    top, bottom = judged(metric, labels, predictions)
    assert top.sum() / (len(top) if bottom is None else bottom.sum()) == pytest.approx(
        reference(labels, predictions)
    )


def slow_distance(one, other):
    if not (one and other):
        return len(one + other)
    return min(
        slow_distance(one[1:], other) + 1,
        slow_distance(one, other[1:]) + 1,
        slow_distance(one[1:], other[1:]) + (one[0] != other[0]),
    )


@given(*[st.lists(st.sampled_from("abc"), max_size=5)] * 2)
def test_word_errors_are_the_fewest_edits(one, other):
    edits, words = word_errors([" ".join(one)], [" ".join(other)])
    assert (edits[0], words[0]) == (slow_distance(one, other), len(one))


CHANCES = np.array([0.2, 0.9, 0.4, 0.6])
BY_CLASS = np.array([[3.0, 1, 0], [0, 1, 2], [0, 5, 1], [0, 5, 1]])


@pytest.mark.parametrize(
    ("labels", "predictions", "options", "wrong"),
    [
        ([0, 1, 1, 0], CHANCES, {}, [0, 0, 1, 1]),
        ([0, 1, 1, 0], logit(CHANCES), {}, [0, 0, 1, 1]),
        ([0, 1, 1, 0], 100 * CHANCES, {"threshold": 30}, [0, 0, 0, 1]),
        (["ham", "spam", "spam", "ham"], CHANCES, {"positive": "spam"}, [0, 0, 1, 1]),
        ([True, False, True, False], ["Yes", "no", "No", None], {}, [0, 0, 1, 1]),
        ([0, 2, 2, 0], BY_CLASS, {}, [0, 0, 1, 1]),
        (["ant", "cat", "bee", "ant"], BY_CLASS, {}, [0, 0, 0, 1]),
        (["c", "a", "b", "a"], pd.DataFrame(BY_CLASS, columns=list("cba")), {}, [0, 0, 0, 1]),
        ([1, 3, 2, 1], pd.Series(list(BY_CLASS)), {}, [0, 0, 0, 1]),
    ],
)
def test_predictions_may_be_labels_scores_or_logits(labels, predictions, options, wrong):
    assert judged("error", labels, predictions, **options).numerator.tolist() == wrong


@pytest.mark.parametrize(
    ("metric", "labels", "predictions", "message"),
    [
        ("recall", list("abca"), list("abca"), "positive="),
        ("error", list("abca"), [0, 1, 2, 0], "Code both"),
        ("error", [0, 1, 2, 0], CHANCES, "among 3 classes"),
        ("error", [0, 1, 1, 0], 100.5 * CHANCES, "threshold="),
        ("error", [0, 1, 1, 0], [1, 7, 9, 3], "threshold="),
        ("error", list("abab"), BY_CLASS, "3 scores a row"),
        ("precision", [0, 1], [0, 0], "no precision, as no prediction is positive"),
        ("fpr", [1, 1], [0, 1], "no label is negative"),
        ("auc", [0, 1], [0, 1], "no metric 'auc'"),
    ],
)
def test_unclear_predictions_are_refused_with_the_remedy(metric, labels, predictions, message):
    with pytest.raises(ct.InputError, match=message):
        judged(metric, labels, predictions)


@pytest.mark.parametrize(("metric", "column"), [("recall", "a"), ("fpr", "b")])
def test_each_metric_has_its_own_slice(metric, column, tmp_path):
    x, labels, predictions = classified()
    result = ct.audit(x, labels, predictions, metric, **ONE)
    assert (result.region.contains(x) == (x[column] > 0.7)).mean() > 0.93
    result.save(tmp_path / "run")
    assert str(ct.load(tmp_path / "run")) == str(result)


def test_the_verdict_and_the_report_speak_of_the_metric(tmp_path):
    x, labels, predictions = classified()
    result = ct.audit(x.assign(truth=labels, said=predictions), "truth", "said", "recall", **ONE)
    inside = result.region.contains(x)
    values = [
        metrics.recall_score(labels[rows], predictions[rows]) for rows in (inside | True, inside, ~inside)
    ]
    assert [each["value"] for each in result.facts.figures] == pytest.approx(values)
    assert values[1] - values[2] < result.bound < 0
    assert "the recall is lower than elsewhere" in str(result) and "not certified" in str(result)
    result.report(tmp_path / "report.html")
    assert "<h2>The recall</h2>" in (tmp_path / "report.html").read_text()


def test_a_cutoff_is_of_the_metric_or_against_the_rest_how_much_worse():
    arguments = *classified(), "recall"
    assert "the recall is below 0.7 in" in str(ct.audit(*arguments, 0.7, **ONE))
    assert "more than 0.1 lower than elsewhere" in str(ct.audit(*arguments, 0.1, versus="rest", **ONE))


def test_a_judges_labels_stand_in_for_most_true_ones():
    x, labels, _ = classified(6000)
    predictions = labels ^ (rng(1).random(6000) < 0.1 + 0.5 * (x["a"] > 0.7)).to_numpy()
    few = np.where(rng(2).random(6000) < 0.08, labels, np.nan)
    result = ct.audit(x, few, predictions, proxy=labels ^ (rng(3).random(6000) < 0.05), **ONE)
    assert (result.region.contains(x) == (x["a"] > 0.7)).mean() > 0.9
    assert result.facts.figures[0]["value"] == pytest.approx(0.25, abs=0.04)
    with pytest.raises(ct.InputError, match=r"is missing.*proxy="):
        ct.audit(x, few, predictions)


SUBJECTS = ["orbit planet comet", "flour butter oven", "verdict jury appeal"]


def questions(n=500):
    draw = rng()
    subject = draw.integers(3, size=n)
    texts = [f"What of the {SUBJECTS[k]} in case {i}?" for i, k in enumerate(subject)]
    return texts, subject, np.eye(3, 40)[subject] + 0.05 * draw.standard_normal((n, 40))


def write_log(path):
    """Three samples of each question. The model fails on law, and a second grader nearly agrees."""
    texts, subject, vectors = questions()
    draw = rng(1)
    with path.open("w") as file:
        for number in np.arange(len(texts)).repeat(3).tolist():
            is_wrong = draw.random() < 0.1 + 0.5 * (subject[number] == 2)
            record = {
                "messages": [
                    {"role": "system", "content": "Answer with a letter."},
                    {"role": "user", "content": [{"type": "text", "text": texts[number]}]},
                    {
                        "role": "assistant" if number % 2 else "Assistant ",
                        "content": f"I {'guess' if is_wrong else 'know'} it, as {draw.random()}.",
                    },
                ],
                "doc": {"answer": "ABCD"[number % 4], "tags": ["exam", "en"]},
                "output": {"choice": "ABCD"[(number + is_wrong) % 4], "logprobs": [-0.1] * (1 + number % 5)},
                "grader": {"score": int(is_wrong == (draw.random() < 0.04))},
                "vector": vectors[number].round(3).tolist(),
            }
            print(json.dumps(record), file=file)
    return np.repeat(subject, 3)


@pytest.mark.parametrize("flags", [["--exclude", "vector"], []], ids=["words", "given embeddings"])
@pytest.mark.long("given embeddings")
def test_a_log_is_audited_as_it_is(flags, tmp_path, capsys):
    subject = write_log(log := tmp_path / "log.jsonl")
    run, out = str(tmp_path / "run"), tmp_path / "out.csv"
    answers = ["--labels", "doc.answer", "--predictions", "output.choice"]
    assert main(["audit", str(log), *answers, *flags, "--searches", "1", "--out", run]) == 0
    printed = capsys.readouterr().out
    assert "the error rate is higher than elsewhere" in printed
    assert "'grader.score' nearly copies the outcome" in printed and "count as 500 clusters" in printed
    assert main(["apply", run, str(log), "--out", str(out)]) == 0
    applied = pd.read_csv(out)
    assert (applied["in_subgroup"] == (subject == 2)).mean() > 0.9
    assert set(applied["slice_name"].dropna()) == {ct.load(run).region.rule.in_words()}
    if not flags:
        assert applied["topic"][applied["in_subgroup"]].str.contains("verdict|jury|appeal").any()
        assert "in the topic" in (tmp_path / "run/report.html").read_text()


def test_embeddings_beside_texts_give_a_named_slice():
    texts, subject, vectors = questions()
    wrong = rng(1).random(len(texts)) < 0.1 + 0.6 * (subject == 1)
    result = ct.audit(
        texts,
        np.ones(len(texts)),
        ~wrong,
        embeddings=vectors,
        scorer=ct.scorers.Topics(3, embeddings="embedding"),
        **ONE,
    )
    assert "butter" in str(result.region.rule)
    assert np.array_equal(
        result.region.contains(pd.DataFrame({"text": texts, "embedding": list(vectors)})), subject == 1
    )
    assert sum(each["topic"] for each in result.facts.figures) == 3


def test_the_word_error_rate_counts_words():
    x = pd.DataFrame({"noise": rng().random(600)})
    words = rng(1).integers(20, size=(600, 8)).astype(str)
    heard = np.where(rng(2).random(words.shape) < (0.05 + 0.3 * (x[["noise"]] > 0.6)).to_numpy(), "uh", words)
    result = ct.audit(x, list(map(" ".join, words)), list(map(" ".join, heard)), "wer", **ONE)
    assert (result.region.contains(x) == (x["noise"] > 0.6)).mean() > 0.95
    assert result.facts.figures[0]["value"] == pytest.approx((heard == "uh").mean())


def test_an_audit_leaves_out_another_grader_whatever_its_name():
    x, labels, predictions = classified()
    x["second"] = (labels == predictions) ^ (rng(1).random(len(x)) < 0.04)
    with pytest.warns(ct.ChiselWarning, match="'second' nearly copies"):
        assert "second" not in ct.audit(x, labels, predictions, **ONE).region.schema.kinds


def test_a_true_covariate_that_decides_the_outcome_is_kept():
    x = pd.DataFrame({"score": rng().random(500), "age": rng(1).normal(size=500)})
    for outcome in (x["score"] > 0.5, x["age"] + 0.3 * rng(2).normal(size=500)):
        assert list(ct.Study.from_frame(x.assign(y=outcome), "y").x) == ["score", "age"]
