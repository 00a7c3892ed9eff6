"""Running tasks on joblib's active backend: in order, a few at a time, despite dying workers.

A task's value, warnings, notes and error all come back as an `Attempt`.
"""

from __future__ import annotations

import io
import marshal
import pickle
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from inspect import isfunction
from itertools import islice
from numbers import Integral
from types import CodeType
from typing import Any

import cloudpickle
import joblib
from joblib.parallel import get_active_backend

from gtd_lpd._notes import keeping_notes, note
from gtd_lpd.policies.networks.calling import reduce_network
from gtd_lpd.policies.seeding import PROCESS_LOCK

_ATTEMPTS = 3  # one death may be bad luck; this many on one task are not
# Tasks started but not yet consumed, for each worker. joblib alone would run them all ahead.
_AHEAD = 4
_WAVE = 12  # the same where tasks run in waves, which each end with workers idle
_DIED = (
    "workers died again and again on one part of the run, so the env or the policy may be "
    "crashing or running out of memory: try n_jobs=1"
)
Notice = tuple[str, type[Warning], str, int]  # a warning, with its file and line


def check_n_jobs(n_jobs: Any) -> int | None:
    """Return `n_jobs` as None or a non-zero int."""
    if n_jobs is None:
        return None
    message = f"n_jobs must be a positive integer, -1 for every core, or None, got {n_jobs!r}"
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral):
        raise TypeError(message)
    if n_jobs == 0:
        raise ValueError(message)
    return int(n_jobs)


class WorkerTraceback(Exception):
    """Shows where, in a worker, the exception that follows it was raised."""


@dataclass
class Attempt:
    """What a call came to: a value or an error, and its warnings, of which some are `notes`."""

    value: Any = None
    error: Exception | None = None
    notices: list[Notice] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, f: Callable[..., Any], *args: Any) -> Attempt:
        """Call `f`, and let neither its error nor its warnings out."""
        attempt = cls()
        with (
            warnings.catch_warnings(record=True, action="default") as caught,
            keeping_notes(into=attempt.notes),
        ):
            try:
                attempt.value = f(*args)
            except Exception as error:
                attempt.error = error
        for each in caught:
            # A category with a constructor of its own may not take a text.
            category = UserWarning if isfunction(each.category.__init__) else each.category
            attempt.notices.append((str(each.message), category, each.filename, each.lineno))
        return attempt


class Workers:
    """The workers that `n_jobs` and the surrounding `joblib.parallel_config` ask for.

    Attributes
    ----------
    remote : bool
        False if the work should stay in this process.
    """

    def __init__(self, n_jobs: int | None) -> None:
        self._backend, _ = get_active_backend()
        self._count = 1 if n_jobs == 1 else joblib.effective_n_jobs(n_jobs)
        self._dask = n_jobs != 1 and type(self._backend).__name__ == "DaskDistributedBackend"
        # Threads would only take turns, since each shard seeds the global generators.
        threads = getattr(self._backend, "uses_threads", False)
        self.remote = self._dask or (self._count > 1 and not threads)
        self._shown: set[Notice] = set()

    def map(
        self, f: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]
    ) -> Generator[Any, None, None]:
        """Yield `f(shared, task)` for each task. Closing the generator cancels the rest.

        Notes, warnings and errors come as if `f` had run here, but each warning only once.
        """
        with closing(self.attempts(f, shared, tasks)) as attempts:
            for attempt in attempts:
                for notice in attempt.notices:
                    if notice[0] in attempt.notes:
                        note(*notice[:2])
                    elif notice not in self._shown:
                        self._shown.add(notice)
                        warnings.warn_explicit(*notice)
                if attempt.error is not None:
                    raise attempt.error
                yield attempt.value

    def attempts(
        self, f: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]
    ) -> Generator[Attempt, None, None]:
        """Yield what `f(shared, task)` came to for each task, with nothing raised or warned."""
        run = self._on_dask if self._dask else self._on_joblib
        with closing(run(partial(_in_worker, f), shared, tasks)) as replies:
            for attempt, error, trace in replies:
                if error:
                    attempt.error = pickle.loads(error)
                    attempt.error.__cause__ = WorkerTraceback(f"\n{trace}")
                yield attempt

    def _on_joblib(
        self, f: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]
    ) -> Generator[Any, None, None]:
        return_as = "generator" if self._backend.supports_return_generator else "list"
        done = failures = 0
        while done < len(tasks):
            parallel = joblib.Parallel(
                self._count, self._backend, return_as=return_as, batch_size=1
            )
            # A short last wave would leave workers idle, so it joins the one before.
            stop = done + _WAVE * self._count
            wave = tasks[done:] if len(tasks) - stop <= self._count else tasks[done:stop]
            results: Any = None
            try:
                with _quiet_replacements():
                    results = parallel(joblib.delayed(f)(shared, task) for task in wave)
                    for result in results:
                        done, failures = done + 1, 0
                        yield result
            except BrokenExecutor as error:
                failures += 1
                if failures == _ATTEMPTS:
                    raise RuntimeError(_DIED) from error
            finally:
                if isinstance(results, Generator):
                    with warnings.catch_warnings():
                        warnings.filterwarnings("ignore", r"\d+ tasks ")  # cancelled on purpose
                        results.close()

    def _on_dask(
        self, f: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]
    ) -> Generator[Any, None, None]:
        # Through the backend's client: joblib.Parallel waits for ever on a task that Dask has
        # given up on, and cancels nothing when interrupted. Dask itself reruns lost tasks.
        from distributed import KilledWorker

        client, options = self._backend.client, self._backend.submit_kwargs | {"pure": False}
        with warnings.catch_warnings():
            # Dask would rather it were scattered, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            common = client.submit(_identity, shared, **options)
        waiting, running = iter(tasks), deque[Any]()
        try:
            for _ in range(len(tasks)):
                for task in islice(waiting, _AHEAD * max(self._count, 1) - len(running)):
                    running.append(client.submit(f, common, task, **options))
                result = running[0].result()
                running.popleft().release()
                yield result
        except KilledWorker as error:
            raise RuntimeError(_DIED) from error
        finally:
            if client.status == "running":
                client.cancel([*running, common])


def _in_worker(f: Callable[[Any, Any], Any], shared: Any, task: Any) -> tuple[Attempt, bytes, str]:
    """Return an attempt, and apart from it any error, pickled, and its traceback."""
    # Warning filters are shared by a worker's threads, as the global generators are.
    with PROCESS_LOCK:
        attempt = Attempt.of(f, shared, task)
    if (error := attempt.error) is None:
        return attempt, b"", ""
    attempt.error = None
    return attempt, _portable(error), "".join(traceback.format_exception(error))


@contextmanager
def _quiet_replacements() -> Iterator[None]:
    """joblib replaces a worker that grows by 300 MB, as by importing torch, and warns of a leak.

    Nothing is lost. But if warnings are errors, that one kills joblib's thread and hangs the run.
    """
    # catch_warnings would undo whatever the caller does to the filters between two results.
    warnings.filterwarnings("ignore", "A worker stopped while", UserWarning, "joblib")
    ours = warnings.filters[0]
    try:
        yield
    finally:
        with suppress(ValueError):
            warnings.filters.remove(ours)  # type: ignore[attr-defined]


def _identity(thing: Any) -> Any:
    return thing


def dumps(thing: Any) -> bytes:
    """Pickle, lambdas and local classes included."""
    Pickler(buffer := io.BytesIO()).dump(thing)
    return buffer.getvalue()


class Pickler(cloudpickle.Pickler):
    """Copies compiled networks, and keeps functions' file names for workers' tracebacks."""

    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is CodeType:
            return marshal.loads, (marshal.dumps(thing),)
        return reduce_network(thing) or super().reducer_override(thing)


def _portable(error: Exception) -> bytes:
    """Pickle an exception, as a RuntimeError if it would not survive the trip."""
    try:
        payload = dumps(error)
        pickle.loads(payload)
    except Exception:
        return dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return payload
