import gc
import os
import sys

# Test processes share the cores, and idle BLAS threads spin.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402

import gtd_lpd as gl  # noqa: E402
from gtd_lpd.estimators.simulator import model  # noqa: E402
from gtd_lpd.features import NetworkFeatures, auto  # noqa: E402
from gtd_lpd_envs import reference_policy  # noqa: E402


def pytest_collection_finish():
    # Otherwise every full collection goes through all the imported libraries and collected tests.
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def car():
    """20,000 steps of MountainCar."""
    return gl.collect("MountainCar-v0", reference_policy("MountainCar-v0"), n_steps=20_000, seed=0)


@pytest.fixture
def small_networks(monkeypatch):
    """Shrink a fit's networks and simulations, where their accuracy is not the point."""

    def network(**options):
        return NetworkFeatures(**options | {"width": 24, "depth": 2, "passes": 5})

    def size(task, usual=model._size):
        return usual(task)._replace(hidden=(24, 24), steps=usual(task).steps // 2)

    monkeypatch.setattr(auto, "NetworkFeatures", network)
    monkeypatch.setattr(model, "_size", size)
    monkeypatch.setattr("gtd_lpd.estimators.coverage._VISITS", 700)
    monkeypatch.setattr("gtd_lpd.estimators.simulated._FEWEST_FITTED", 2000)


@pytest.fixture
def no_matplotlib(monkeypatch):
    """Reports then have no pictures, which take most of their time."""
    monkeypatch.setitem(sys.modules, "matplotlib", None)
