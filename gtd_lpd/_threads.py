"""Using several cores without letting their number change a result.

BLAS is kept to one thread, since it would add in another order with more. Instead, whole tasks that
do not depend on each other run side by side.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")

_lock, _limit, _inside = Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Short BLAS calls lose time to a second thread, and its sums come in another order."""
    global _inside
    # The limit is the whole process's, so the first thread in sets it, and the last out lifts it.
    with _lock:
        if not _inside:
            _limit.enter_context(_pools().limit(limits=1, user_api="blas"))
        _inside += 1
    try:
        yield
    finally:
        with _lock:
            _inside -= 1
            if not _inside:
                _limit.close()


def cores() -> int:
    """Return the threads to use. Like scikit-learn's, they obey OMP_NUM_THREADS and joblib."""
    limits = [pool["num_threads"] for pool in _pools().select(user_api="openmp").info()]
    return min([_machine_cores(), *limits])


@one_blas_thread()
def in_threads(function: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Return `function` of each item. The first runs in this thread, which shows the progress."""
    if (others := min(cores(), len(items)) - 1) < 1:
        return list(map(function, items))
    pool = ThreadPoolExecutor(others)
    try:
        futures = [pool.submit(function, item) for item in items[1:]]
        found = {0: function(items[0])}
        for i, future in reversed(list(enumerate(futures, 1))):
            if future.cancel():
                found[i] = function(items[i])
        return [found[i] if i in found else futures[i - 1].result() for i in range(len(items))]
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """Return the results of unlike tasks, run as `in_threads` runs them."""
    return in_threads(lambda task: task(), tasks)


_machine_cores = cache(cpu_count)


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()
