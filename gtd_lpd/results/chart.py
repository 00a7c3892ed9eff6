"""A chart of estimates with their intervals, on one axis.

What it shows and where is decided here. It is inked in two places: `Comparison.plot` returns a
Matplotlib figure, while a report is written as SVG by its template, so that it needs no Matplotlib
and its text keeps its size on a phone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gtd_lpd._text import digits_for, number
from gtd_lpd.inference.score import Estimate
from gtd_lpd.results.document import with_interval

_PADDING = 0.08  # of the axis, at each end
_MOST_TICKS = 5  # whose labels fit a phone's width


class Bar(NamedTuple):
    """An estimate with a name and a remark. The data do not cover one that is not `firm`."""

    label: str
    estimate: Estimate
    remark: str = ""
    firm: bool = True

    @property
    def text(self) -> str:
        """The value and its interval."""
        return with_interval(self.estimate)


@dataclass(frozen=True)
class Chart:
    """Bars on one axis. A chart of differences marks `zero`."""

    bars: Sequence[Bar]
    zero: bool = False

    def __len__(self) -> int:
        return len(self.bars)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The ends of the axis. Intervals that are not firm may run off it."""
        firm = [bar for bar in self.bars if bar.firm] or self.bars
        points = [bar.estimate.value for bar in self.bars] + [0.0] * self.zero
        points += [end for bar in firm for end in bar.estimate.interval]
        finite = [point for point in points if math.isfinite(point)] or [0.0]
        low, high = min(finite), max(finite)
        padding = _PADDING * (high - low or abs(high) or 1.0)
        return low - padding, high + padding

    @property
    def ticks(self) -> dict[float, str]:
        """Round numbers along the axis, with their labels."""
        low, high = self.limits
        least = (high - low) / _MOST_TICKS
        power = 10.0 ** math.floor(math.log10(least))
        step = next(size * power for size in (1, 2, 2.5, 5, 10) if size * power >= least)
        counts = range(math.ceil(low / step), math.floor(high / step) + 1)
        digits = digits_for(max(-low, high), least)
        return {step * count: number(step * count, digits) for count in counts}

    def line(self, bar: Bar) -> tuple[float, float, bool]:
        """Return the ends of a bar's line, and whether it is dashed: a guess, or cut short."""
        low, high = self.limits
        left, right = (min(max(end, low), high) for end in bar.estimate.interval)
        return left, right, not bar.firm or (left, right) != tuple(bar.estimate.interval)

    def place(self, value: float) -> str:
        """Return how far along the axis a value is, as a percentage."""
        low, high = self.limits
        return f"{(value - low) / (high - low):.2%}"
