"""Progress bars for the stages of a fit, which appear once the fit has run for a while."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_QUIET_SECONDS = 2.0  # a quicker fit needs no bar
_began: ContextVar[float | None] = ContextVar("began", default=None)


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Let the stages inside this block draw bars, if stderr is a terminal."""
    shown = wanted and sys.stderr is not None and sys.stderr.isatty()
    token = _began.set(time.monotonic() if shown else None)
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
    from tqdm import tqdm

    delay = max(began + _QUIET_SECONDS - time.monotonic(), 0.0)
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1.0, desc=name, delay=delay, leave=False, bar_format=layout, miniters=0) as bar:
        yield lambda share: bar.update(max(min(share, 1.0) - bar.n, 0.0))
