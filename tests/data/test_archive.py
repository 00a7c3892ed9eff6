"""A damaged NPZ file, log or result, is a ValueError that names it."""

import io
import zipfile

import numpy as np
import pytest

import gtd_lpd as gl
from tests.oracles import random_chain


@pytest.fixture(params=["log", "result"])
def saved(request, tmp_path):
    data, path = random_chain(0, n=300), tmp_path / "file.npz"
    if request.param == "log":
        data.save(path)
        return path, lambda: gl.read_transitions(path).rewards
    gl.evaluate_transitions(data, gamma=0.9).save(path)
    return path, lambda: gl.load(path).weights


def test_any_changed_byte_is_harmless_or_refused(saved):
    (path, read), rng = saved, np.random.default_rng(0)
    whole, wanted, refused = path.read_bytes(), read(), 0
    # The archive's directory is at the end.
    for place in [*rng.integers(len(whole), size=100), *-rng.integers(1, 700, size=200)]:
        damaged = bytearray(whole)
        damaged[place] ^= int(rng.integers(1, 256))
        path.write_bytes(damaged)
        try:
            got = read()
        except ValueError as error:
            assert "file.npz" in str(error)
            refused += 1
        else:
            np.testing.assert_array_equal(got, wanted)
    assert refused > 100


def test_a_huge_declared_array_is_not_allocated(saved):
    path, read = saved
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            huge = name in ("rewards.npy", "weights.npy")
            archive.writestr(name, header.getvalue() if huge else content)
    with pytest.raises(ValueError, match=r"file\.npz.*declares 8,000,000,000,000 bytes"):
        read()
