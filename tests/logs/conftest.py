import numpy as np
import pytest

from gtd_lpd.data import read_transitions
from gtd_lpd.logs import batches
from gtd_lpd.logs.formats import decode, typed

COLUMNS = "obs actions rewards next_obs terminated truncated interrupted behavior_prob"


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to log.csv, and read it."""

    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_transitions(path, **options)

    return read


@pytest.fixture
def tiny_batches(monkeypatch):
    monkeypatch.setattr("gtd_lpd.data.episodes.MAX_BATCH", 100)
    monkeypatch.setattr(batches, "BATCH_ROWS", 40)
    monkeypatch.setattr(batches, "_SHARE_ROWS", 20)
    monkeypatch.setattr(typed, "CHUNK_ROWS", 17)
    monkeypatch.setattr(decode, "CHUNK_BYTES", 500)


@pytest.fixture
def assert_same():
    def assert_same(got, wanted):
        for name in COLUMNS.split():
            a, b = getattr(got, name), getattr(wanted, name)
            assert np.shape(a) == np.shape(b), name
            np.testing.assert_array_equal(a, b, err_msg=name)

    return assert_same
