"""The three panels of a result's figure."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd._text import printable, quoted
from gtd_lpd.data import Layout
from gtd_lpd.results.record import DIRECT_MODES, Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_GRID = 150
_MAX_TICKS = 30  # more words than this would overlap
_MOST_LINES = 3  # about; a longer label gets wider lines
_MAX_NAMED = 500  # entries; wider observations are shown by their principal components
_COMPONENTS = ["first principal component", "second principal component"]


def draw_values(
    panels: Sequence[Axes], results: Sequence[Record], dims: Sequence[int] | None = None
) -> None:
    """Draw each result's values over one entry of the observation or two, all on one scale."""
    if results[0]._function.layout.size == 1:
        for axes, result in zip(panels, results, strict=True):
            _value_curve(axes, result)
    else:
        places, dims = _places(results, dims)
        maps = [_value_map(*each, dims) for each in zip(panels, results, places, strict=True)]
        colours = _hull(shown.get_clim() for shown in maps)
        for shown in maps:
            shown.set_clim(colours)
    x, y = _hull(axes.get_xlim() for axes in panels), _hull(axes.get_ylim() for axes in panels)
    for axes, result in zip(panels, results, strict=True):
        axes.set(xlim=x, ylim=y)
        if result._function.horizon:
            axes.set_title(f"{axes.get_title()}, at step 0")


def _hull(ranges: Iterable[tuple[float, float]]) -> tuple[float, float]:
    lows, highs = zip(*ranges, strict=True)
    return min(lows), max(highs)


def _on_grid(result: Record, grid: Vector) -> Vector | None:
    """Return values with NaN outside the data; None if a loaded result cannot compute them."""
    function = result._function
    if function.encoder is None or function.lacks_policy:
        return None
    values, covered = function.values(function.layout.pack(grid), overlap=0.6)
    return np.where(covered, values, np.nan)


def _value_curve(axes: Axes, result: Record) -> None:
    layout, samples = result._function.layout, result._samples
    x, values = samples.states.ravel(), samples.values
    if layout.discrete[0]:
        x, first = np.unique(x, return_index=True)
        axes.vlines(x, 0, values[first], linewidth=np.clip(150 / (np.ptp(x) + 1.0), 0.5, 24))
        axes.set_xmargin(max(0.5 / (np.ptp(x) + 1.0), 0.05))
    else:
        axes.plot(x, values, ".", markersize=3)
    _label_ticks(axes.xaxis, layout, 0)
    name = _names(layout)[0] if layout.names else "observation"
    axes.set(xlabel=name, ylabel="value", title="Value of visited states")


def _places(
    results: Sequence[Record], dims: Sequence[int] | None
) -> tuple[list[Vector], list[int] | None]:
    """Return each result's states on one shared plane, and the entries that span it, if any do."""
    samples = [result._samples for result in results]
    states = np.concatenate([s.states.reshape(len(s.states), -1) for s in samples]).astype(float)
    if dims is None and states.shape[1] > _MAX_NAMED:
        left, singular, _ = np.linalg.svd(states - states.mean(axis=0), full_matrices=False)
        points, pair = np.resize((left * singular).T, (2, len(states))).T, None
    else:
        values = np.concatenate([s.values - s.values.mean() for s in samples])
        pair = list(_telling_pair(states, values) if dims is None else dims)
        points = states[:, pair]
    return np.split(points, np.cumsum([len(s.states) for s in samples])[:-1]), pair


def _value_map(axes: Axes, result: Record, points: Vector, dims: Sequence[int] | None) -> Any:
    layout, samples = result._function.layout, result._samples
    labels = [_names(layout)[dim] for dim in dims] if dims else _COMPONENTS
    surface = None
    if layout.size == 2 and dims is not None and not layout.discrete.any():
        x, y = (np.linspace(column.min(), column.max(), _GRID) for column in points.T)
        grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        surface = _on_grid(result, grid[:, np.argsort(dims)])
    shown: Any
    if surface is None or not np.ptp(points, axis=0).all() or (points % 1 == 0).all():
        spots, index = np.unique(points, axis=0, return_inverse=True)
        means = np.bincount(index.ravel(), samples.values) / np.bincount(index.ravel())
        area = np.clip(20_000 / len(spots), 10, 120)
        shown = axes.scatter(spots[:, 0], spots[:, 1], c=means, s=area, linewidths=0)
        axes.set_title("Value of visited states")
    else:
        shown = axes.pcolormesh(x, y, surface.reshape(_GRID, _GRID), rasterized=True)
        axes.plot(*points.T, ".", color="black", markersize=0.6, alpha=0.35)
        axes.set_title("Value (dots: visited states)")
    axes.set(xlabel=labels[0], ylabel=labels[1])
    for axis, dim in zip((axes.xaxis, axes.yaxis), dims or (), strict=False):
        _label_ticks(axis, layout, dim)
    axes.figure.colorbar(shown, ax=axes, label="value")
    return shown


def _telling_pair(states: Vector, values: Vector) -> list[int]:
    """Return the entry whose bins explain most of the values, and then most of the rest."""

    def left_over(column: Vector, target: Vector) -> Vector:
        bins = np.searchsorted(np.quantile(column, np.linspace(0.05, 0.95, 19)), column)
        return target - (np.bincount(bins, target) / np.maximum(np.bincount(bins), 1))[bins]

    first = int(np.argmin([left_over(column, values).var() for column in states.T]))
    rest = left_over(states[:, first], values)
    others = [dim for dim in range(states.shape[1]) if dim != first]
    return sorted([first, min(others, key=lambda dim: left_over(states[:, dim], rest).var())])


def _label_ticks(axis: Axis, layout: Layout, dim: int) -> None:
    if layout.discrete[dim]:
        axis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if words := layout.labels[dim]:
        codes = range(0, len(words), -(-len(words) // _MAX_TICKS))
        slant = {"rotation": 45, "ha": "right"} if axis is axis.axes.xaxis else {}
        axis.set_ticks(codes, [literal(words[code], 20) for code in codes], **slant)  # type: ignore[arg-type]


def literal(text: str, width: int = 36) -> str:
    """Return a user's text, made safe to draw, in lines of this width."""
    lines = textwrap.wrap(printable(text), max(width, len(text) // _MOST_LINES + 1))
    return "\n".join(lines).replace("$", r"\$")  # Matplotlib reads $...$ as mathematics.


def _names(layout: Layout, prefix: str = "obs") -> list[str]:
    if layout.names:
        return list(map(literal, layout.names))
    if not layout.parts:
        return [prefix] if layout.shape == () else [f"{prefix}[{i}]" for i in range(layout.size)]
    keys = range(len(layout.parts)) if layout.keys is None else layout.keys
    shown = (literal(quoted(key)) if isinstance(key, str) else key for key in keys)
    pairs = zip(shown, layout.parts, strict=True)
    return [name for key, part in pairs for name in _names(part, f"{prefix}[{key}]")]


def _returns(axes: Axes, result: Record) -> None:
    predicted, observed = result._samples.predicted, result._samples.observed
    kind = "corrected" if result.settings["off_policy"] else "observed"
    kind = "simulated" if "simulated_steps" in result.settings else kind
    axes.set(xlabel="predicted value", ylabel=f"{kind} return", title="Held-out steps")
    if not len(predicted):
        axes.text(0.5, 0.5, "no held-out fit", ha="center", transform=axes.transAxes)
        return
    axes.plot(predicted, observed, ".", markersize=3, alpha=0.3)
    # Single returns are noisy; it is their means that should lie on the diagonal.
    groups = np.array_split(np.argsort(predicted), min(12, len(predicted)))
    means = np.array([(predicted[group].mean(), observed[group].mean()) for group in groups])
    ends = [predicted.min(), predicted.max()]
    axes.plot(ends, ends, color="black", linewidth=1, label="equal")
    axes.plot(*means.T, "o", markersize=5, label="means of groups")
    axes.legend(loc="upper left")
    axes.locator_params(nbins=6)


def _convergence(axes: Axes, result: Record) -> None:
    iterations, residuals = result.history.T
    axes.semilogy(
        iterations, np.maximum(residuals, 1e-17), marker="." if len(residuals) < 50 else ""
    )
    title = "Direct solve" if result.mode in DIRECT_MODES else f"LPD, {result.mode} mode"
    axes.set(xlabel="iteration", ylabel="relative residual", title=title)
    axes.grid(alpha=0.3)


PANELS: dict[str, Callable[[Axes, Record], None]] = {
    "returns": _returns,
    "convergence": _convergence,
}
