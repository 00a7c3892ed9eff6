"""Keeping other threads' random numbers out of a run, and the run's out of theirs.

A run seeds the global generators of `random` and NumPy. Meanwhile, other threads that call those
modules' functions are served by copies, which the globals catch up with afterwards.
"""

from __future__ import annotations

import os
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

_DRAWS = {*random.__all__, *np.random.__all__} & {*dir(random.Random), *dir(np.random.RandomState)}
_LOCK = threading.RLock()
_copies: dict[str, Any] = {}
_runner = (0, 0)  # the process and the thread that have the globals


def _is_other_thread() -> bool:
    return threading.get_ident() != _runner[1] and os.getpid() == _runner[0]


def _draw(module: str, name: str, /, *args: Any, **kwargs: Any) -> Any:
    """Choose the generator at each call, since a thread may keep this function after the run."""
    with _LOCK:
        if hasattr(_copies.get(module), name) and _is_other_thread():
            return getattr(_copies[module], name)(*args, **kwargs)
        return vars(import_module(module))[name](*args, **kwargs)


class _Shared(ModuleType):
    """Gives the running thread the module's very own functions, which compilers look for."""

    def __getattribute__(self, name: str) -> Any:
        found = super().__getattribute__(name)
        if name in _DRAWS and _is_other_thread():
            return partial(_draw, self.__name__, name)
        return found

    def __reduce__(self) -> Any:
        return import_module, (self.__name__,)


@contextmanager
def sparing_other_threads() -> Iterator[None]:
    """Let other threads carry on with their own numbers. One thread may be in here at a time."""
    global _runner
    if _copies or threading.active_count() == 1:
        yield
        return
    kinds = {module: type(module) for module in (random, np.random)}
    with _LOCK:
        _runner = os.getpid(), threading.get_ident()
        for module in kinds:
            module.__class__ = _Shared
        _copies.update(
            {"random": random.Random(), "numpy.random": deepcopy(np.random.mtrand._rand)}
        )
        _copies["random"].setstate(random.getstate())
    try:
        yield
    finally:
        with _LOCK:
            random.setstate(_copies["random"].getstate())
            np.random.mtrand._rand.set_state(_copies["numpy.random"].get_state(legacy=False))
            _copies.clear()
            for module, kind in kinds.items():
                module.__class__ = kind
