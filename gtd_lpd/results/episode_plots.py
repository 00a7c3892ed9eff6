"""Panels that show single episodes: their scores, and their differences between two policies."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd._text import printable
from gtd_lpd.inference.means import is_rate
from gtd_lpd.results.record import Record, Standings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BINS = 40
_MOST_DOTS = 2000  # in a strip; more would only darken it
_MOST_LINES = 3  # about; a longer label gets wider lines


def draw_scores(panels: Sequence[Axes], results: Sequence[Record], name: str = "") -> None:
    """Draw a histogram of each result's episodes, with the mean and its interval."""
    for axes, result in zip(panels, results, strict=True):
        score = name or result._spread_score
        pooled = np.concatenate([each.episodes[score] for each in results])
        axes.hist(result.episodes[score], _edges(1.0 * pooled).tolist(), color="C0", alpha=0.6)
        limits, mean = axes.get_xlim(), result.scores[score]
        reach = np.clip(mean.interval, 2 * limits[0] - limits[1], 2 * limits[1] - limits[0])
        axes.axvline(mean.value, color="C1", label="mean")
        axes.axvspan(*reach, color="C1", alpha=0.3, linewidth=0, label="its interval")
        axes.set(xlabel=_called(score), ylabel="episodes", title="Single episodes")
        axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        if is_rate(pooled):
            axes.set_xticks([0, 1])
        axes.legend()


def draw_pairs(scores: Axes, gaps: Axes, found: Standings) -> None:
    """Draw a dot for each episode of each policy, and for its difference from the leader's."""
    names, score = found._ranking.names, found._first._spread_score
    score = "discounted_return" if found._first._score == "start_value" else score
    outcomes = [_by_episode(found.results[name], score) for name in names]
    for place, own in enumerate(outcomes):
        _strip(scores, place, own)
        if place:
            shared = min(len(own), len(outcomes[0]))
            _strip(gaps, place - 1, outcomes[0][:shared] - own[:shared])
    gaps.axvline(0, color="black", linewidth=1)
    scores.set_xlabel(f"{_called(score)} of each episode")
    gaps.set_xlabel("difference in each episode")


def literal(text: str, width: int = 36) -> str:
    """Return a user's text, made safe to draw, in lines of this width."""
    lines = textwrap.wrap(printable(text), max(width, len(text) // _MOST_LINES + 1))
    return "\n".join(lines).replace("$", r"\$")  # Matplotlib reads $...$ as mathematics.


def _called(score: str) -> str:
    return "discounted return" if score == "discounted_return" else literal(score)


def _by_episode(result: Record, score: str) -> Vector:
    """Return each episode's score, as the mean over any training runs."""
    return result.episodes[score].reshape(len(result.settings.get("runs", [0])), -1).mean(axis=0)


def _edges(outcomes: Vector) -> Vector:
    """Whole numbers get bins of whole widths, or some bins would hold more of them than others."""
    low, high = outcomes.min(), outcomes.max()
    count = min(int(2 * np.sqrt(len(outcomes))), _MOST_BINS)
    if is_rate(outcomes):
        return np.array([-0.1, 0.1, 0.9, 1.1])
    if (outcomes % 1).any() and high - low > 1e-9 * abs(high):
        return np.linspace(low, high, count + 1)
    width = np.ceil((high - low + 1) / count)
    return high + 0.5 - width * np.arange((high - low) // width + 2)[::-1]


def _strip(axes: Axes, place: int, values: Vector) -> None:
    shown = values[:_MOST_DOTS]
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(shown))
    axes.plot(shown, place + jitter, ".", color="C0", markersize=4, alpha=0.35)
