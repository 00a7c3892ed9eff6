"""Progress bars: of steps, and of a fit's stages, which appear once it has run for a while."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 2.0  # a quicker fit needs no bar
_began: ContextVar[float | None] = ContextVar("began", default=None)


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Let the stages inside this block draw bars, if stderr is a terminal."""
    token = _began.set(time.monotonic() if _shown(wanted) else None)
    try:
        yield
    finally:
        _began.reset(token)


@contextmanager
def stage(name: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that reports the share of the stage that is done."""
    began = _began.get()
    if began is None:
        yield lambda share: None
        return
    delay = max(began + _QUIET_SECONDS - time.monotonic(), 0.0)
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    with _bar(name, 1.0, delay=delay, leave=False, bar_format=layout, miniters=0) as bar:
        yield lambda share: bar.update(max(min(share, 1.0) - bar.n, 0.0))


@contextmanager
def counting(name: str, total: int | None, *, wanted: bool) -> Iterator[Any]:
    """Yield a tqdm bar that counts steps, and draws nothing unless stderr is a terminal."""
    with _bar(name, total, unit="step", unit_scale=True, disable=not _shown(wanted)) as bar:
        yield bar


def _shown(wanted: bool) -> bool:
    return wanted and sys.stderr is not None and sys.stderr.isatty()


def _bar(name: str, total: float | None, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(desc=name, total=total, **options)
