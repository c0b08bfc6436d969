"""Rules on words."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import rng, run
from hypothesis import given
from hypothesis import strategies as st

import chisel_torch as ct
from chisel_torch.data import words
from chisel_torch.results.rule import BoxScore, Rule, TermSteps
from chisel_torch.results.terms import AnyOf, Words
from chisel_torch.scorers.rules.box import Grids
from chisel_torch.scorers.rules.lists import Candidates

ONE = ct.strategies.Adaptive(whole=False)
FILLER = re.findall(
    r"\w+", "the order my was late box a blue small card shop price week phone help table open"
)


def messages(n, planted, filler=FILLER, seed=0, glue=" "):
    """Texts of filler, and whether each has each planted word, which a fifth do."""
    draw = rng(seed)
    has = draw.random((n, len(planted))) < 0.2
    texts = [glue.join(draw.permutation([*draw.choice(filler, 5), *np.array(planted)[row]])) for row in has]
    return texts, has


def errors(slice_, seed=1):
    return rng(seed).random(len(slice_)) < np.where(slice_, 0.85, 0.05)


@pytest.fixture(scope="module")
def complaints():
    texts, has = messages(1500, ["Refund", "charged!", "thanks"])
    inside = (has[:, 0] | has[:, 1]) & ~has[:, 2]
    return texts, inside, run(ct.Study(texts, errors(inside)), 0.5, shape="box")


def test_a_rule_lists_the_words_and_bars_others(complaints):
    texts, inside, result = complaints
    rule = str(result.region.rule)
    assert rule.replace('"charged" or "refund"', '"refund" or "charged"') == (
        'text mentions "refund" or "charged", and not "thanks"'
    )
    assert rule in str(result)
    np.testing.assert_array_equal(result.region.contains(texts), inside)
    assert result.region.contains(["REFUND, now.", "refunded", ""]).tolist() == [True, False, False]


@pytest.mark.filterwarnings("ignore:The run in")
def test_a_rule_drops_the_words_that_decide_nothing():
    texts = ["refund please", "refund thanks", "password please", "password thanks", "lamp"]
    reader = Words("text")
    wanted = TermSteps.of(reader, ["refund"], negated=False)
    barred = TermSteps.of(reader, ["password", "thanks"], negated=True)
    box = BoxScore((replace(wanted, values=(-1.0, 1.0)), replace(barred, values=(1.0, -1.0, -2.0))))
    chiseler = ct.Chiseler(ct.Study(texts * 20, np.arange(100.0), cluster=False), 1)
    chiseler.reveal_random(100)
    rows = chiseler.revealed()
    grids = Grids(rows, [], [Candidates.of(reader, ["refund", "thanks", "password"], rows.x, ())], ())
    shorter = grids.without_idle_terms(box)
    assert str(shorter.above(0.0)) == 'text mentions "refund", and not "thanks"'
    assert (shorter(texts) > 0).tolist() == (box(texts) > 0).tolist() == [True, False, False, False, False]


def test_it_is_saved_with_a_format_that_older_readers_refuse(complaints, tmp_path):
    texts, inside, result = complaints
    result.save(tmp_path / "run")
    saved = json.loads(result.region.rule.to_json())
    assert saved["format"] == 2
    assert saved["conditions"][1] == {"column": "text", "type": "words", "none_of": ["thanks"]}
    np.testing.assert_array_equal(ct.load(tmp_path / "run").region.contains(texts), inside)
    with pytest.raises(ct.InputError, match="SQL cannot tell the words"):
        result.region.rule.to_sql()


def test_a_rule_joins_words_and_columns_and_takes_missing_texts(tmp_path):
    texts, has = messages(1500, ["refund"])
    frame = pd.DataFrame({"note": texts, "age": rng(2).integers(20, 80, 1500)})
    frame["wrong"] = errors(has[:, 0] & (frame["age"] >= 50))
    frame.loc[frame.index[~has[:, 0]][:30], "note"] = None
    study = ct.Study.from_frame(frame, "wrong", text_columns=["note"])
    result = run(study, 0.5, shape="box", strategy=ONE, checkpoint=tmp_path / "kept")
    assert re.fullmatch(r'age >= 5[0-5], and note mentions "refund"', str(result.region.rule))
    again = run(study, 0.5, shape="box", strategy=ONE, checkpoint=tmp_path / "kept")
    assert again.region.rule == result.region.rule


@pytest.mark.parametrize(
    ("planted", "filler", "glue"),
    [
        (
            "\u0432\u043e\u0437\u0432\u0440\u0430\u0442",
            ["\u0434\u0430", "\u043d\u0435\u0442", "\u0434\u043e\u043c"],
            " ",
        ),
        ("\u0935\u093e\u092a\u0938\u0940", ["\u0939\u0948", "\u0928\u0939\u0940\u0902", "\u0918\u0930"], " "),
        ("\u9000\u6b3e", list("\u6211\u7684\u8ba2\u5355\u5f88\u597d\u5feb\u6162"), ""),
    ],
    ids=["Russian", "Hindi", "Chinese"],
)
def test_other_scripts(planted, filler, glue):
    texts, has = messages(600, [planted], filler, glue=glue)
    result = run(ct.Study(texts, errors(has[:, 0])), 0.5, shape="box", strategy=ONE)
    assert str(result.region.rule).partition(",")[0] == f'text mentions "{planted}"'


def test_a_script_that_needs_a_dictionary_is_refused_by_name():
    texts, has = messages(200, ["\u0e04\u0e37\u0e19"], ["\u0e2a\u0e27\u0e31\u0e2a\u0e14\u0e35"], glue="")
    with pytest.raises(ct.InputError, match="Thai"):
        run(ct.Study(texts, errors(has[:, 0])), 0.5, shape="box")


def test_a_word_needs_ten_units_however_many_rows_have_it():
    texts = ["secret plan"] * 40 + ["common plan"] * 10 + ["other"] * 9
    unit = np.r_[np.arange(40) % 9, 10 + np.arange(19)]
    assert set(words.common_terms(texts, unit, 100, phrases=False)) == {"common", "plan"}


def test_the_vocabulary_is_of_revealed_rows_alone():
    texts, has = messages(400, ["refund"])
    y = errors(has[:, 0])

    def score(texts):
        scorer = ct.scorers.BoxScorer()
        chiseler = ct.Chiseler(scorer.prepare(ct.Study(texts, y)), 0.5)
        chiseler.reveal_random(200)
        return scorer.fit(chiseler).score(chiseler), chiseler.revealed().index

    honest, revealed = score(texts)
    changed = [text if k in set(revealed) else "hidden words only" for k, text in enumerate(texts)]
    assert score(changed)[0] == honest


TERMS = st.lists(st.sampled_from(["a", "b", "c", "a b", "b c"]), max_size=3).map(tuple)


@given(st.lists(st.builds(AnyOf, st.just(Words("text")), TERMS, st.booleans()), max_size=4))
def test_a_simplified_rule_admits_the_same_texts(conditions):
    texts = pd.DataFrame({"text": [" ".join(rng(k).choice(list("abcd"), 3)) for k in range(100)]})

    def admitted(each):
        return np.all([np.ones(100), *(one.admits(texts) for one in each)], axis=0).tolist()

    assert admitted(Rule.intersection([Rule(tuple(conditions))]).conditions) == admitted(conditions)
