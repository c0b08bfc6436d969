import numpy as np
import pytest
from helpers import run, trial

from chisel_torch import scorers
from chisel_torch.strategies import Adaptive
from chisel_torch.strategies.outlook import Outlook, expected_gain


def test_promise_is_the_mean_of_the_positive_part():
    gain, draws = np.array([-2.0, 0.0, 1.5]), np.random.default_rng(0).standard_normal((200_000, 1))
    assert expected_gain(gain, 2.0) == pytest.approx((gain + 2 * draws).clip(0).mean(axis=0), abs=0.01)


def test_cuts_are_bolder_where_the_other_rows_promise_more():
    wary, bold, boldest = (Outlook(gain_in_spreads=each).optimism(0.05) for each in (0.05, 2.0, 100.0))
    assert wary > 2 > bold > boldest == 0
    assert expected_gain(np.array(-bold), 1.0) <= 0.05 * 2.0 < expected_gain(np.array(0.1 - bold), 1.0)


def random_rows(spread):
    class Stated(scorers.Model):
        def predict(self, x):
            return scorers.Prediction(0.1 * x[:, 0], np.full(len(x), spread))

    class Stating(scorers.Scorer):
        def update(self, chiseler):
            counts.append(chiseler.revealed().at_random.sum())
            return Stated()

    counts = []
    assert run(trial(1000), scorer=Stating(), strategy=Adaptive(whole=False)).certified
    return counts[-1]


def test_rows_are_revealed_at_random_only_while_the_model_is_in_doubt():
    assert random_rows(0.001) == 150 and 350 < random_rows(0.3) < 600
