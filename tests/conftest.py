import gc
import os

import pytest
import torch
from helpers import SHARED
from hypothesis import Phase, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")
os.environ["OMP_NUM_THREADS"] = os.environ["CHISEL_TRACEBACK"] = "1"
torch.set_num_threads(1)
threadpool_limits(1)
torch.manual_seed(0)
# The imported libraries hold a million objects, which frequent collections would walk again and again.
gc.set_threshold(50_000)


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the long tests, and no others")


def is_long(test):
    mark = test.get_closest_marker("long")
    return mark is not None and (not mark.args or any(each in test.callspec.id for each in mark.args))


def pytest_collection_modifyitems(config, items):
    others = [test for test in items if is_long(test) != config.getoption("long")]
    config.hook.pytest_deselected(items=others)
    items[:] = [test for test in items if is_long(test) == config.getoption("long")]


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip(f"The shared data are not in {SHARED}. Set CHISEL_SHARED.")
    return SHARED


@pytest.fixture(autouse=True)
def seeded_weights():
    """Tests build modules from torch's global generator, as users do."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CHISEL_CACHE", str(tmp_path / "cache"))
