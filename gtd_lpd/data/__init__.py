"""Recorded transitions, and how their observations and actions sit in arrays."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gtd_lpd.data.layout import Layout
from gtd_lpd.data.transitions import Transitions

if TYPE_CHECKING:
    from gtd_lpd.logs.read import read_transitions

__all__ = ["Layout", "Transitions", "read_transitions"]


def __getattr__(name: str) -> Any:
    # The readers are built on this package, and most of its users need none of them.
    if name == "read_transitions":
        return import_module("gtd_lpd.logs.read").read_transitions
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
