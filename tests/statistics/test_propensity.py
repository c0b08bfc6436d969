import numpy as np
import pytest
from sklearn.linear_model import RidgeCV

from chisel_torch.statistics.propensity import _PENALTIES, best_penalty


@pytest.mark.parametrize(("rows", "columns"), [(300, 8), (200, 60), (40, 90)])
def test_the_penalty_is_the_one_that_scikit_learn_chooses(rows, columns):
    rng = np.random.default_rng(0)
    chosen = set()
    for signal in (0.0, 0.1, 0.3, 1.0, 10.0):
        z = rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1)) + 2
        y = signal * z[:, :5].sum(axis=1) + rng.standard_normal(rows)
        assert best_penalty(z, y) == RidgeCV(_PENALTIES).fit(z, y).alpha_
        chosen.add(best_penalty(z, y))
    assert len(chosen) > 1
