"""Fits use the cores that there are, and their number changes nothing."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gtd_lpd as gl
from gtd_lpd import _threads
from gtd_lpd._threads import cores, in_threads, one_blas_thread
from gtd_lpd.features import LearnedFeatures, NetworkFeatures


@pytest.fixture(autouse=True)
def many_cores(monkeypatch):
    monkeypatch.setattr(_threads, "_machine_cores", lambda: 8)


def test_a_fit_is_the_same_to_the_last_bit_on_any_number_of_threads():
    # These returns are noisy enough for a mean of several networks.
    data = gl.collect("CartPole-v1", "random", n_steps=9000, seed=0)
    features, results = LearnedFeatures(NetworkFeatures(depth=2, passes=3)), []
    for count in 1, 3:
        with threadpool_limits(count):
            assert cores() == count
            results.append(gl.evaluate_transitions(data, features=features))
    one, three = results
    assert len(one.featurizer.network_.layers_[-1]) == 3 * 64 + 1
    np.testing.assert_array_equal(one.weights, three.weights)
    assert one.to_dict() == three.to_dict()


def test_tasks_run_at_once_and_answer_in_order():
    meeting = threading.Barrier(3, timeout=30)
    with threadpool_limits(3):
        assert in_threads(lambda i: (meeting.wait(), i)[1], range(3)) == [0, 1, 2]
        assert in_threads(abs, range(0, -50, -1)) == list(range(50))


def test_an_error_in_any_task_reaches_the_caller_and_leaves_no_thread():
    before = threading.active_count()
    for place in range(3):
        with threadpool_limits(2), pytest.raises(ZeroDivisionError):
            in_threads(lambda i, place=place: 1 / (i - place), range(3))
    assert threading.active_count() <= before


def test_fits_that_overlap_give_blas_its_threads_back():
    def blas():
        return min(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2):
        usual, first, second = blas(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas() == 1
        second.__exit__(None, None, None)
        assert blas() == usual
