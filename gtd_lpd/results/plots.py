"""Plots of results, for the screen, a file or a report. Matplotlib is imported on use."""

from __future__ import annotations

import io
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gtd_lpd._arrays import Vector
from gtd_lpd._checks import import_extra
from gtd_lpd._files import PathLike, atomic_write, check_writable
from gtd_lpd._text import quoted
from gtd_lpd.data import Layout
from gtd_lpd.results.chart import Chart
from gtd_lpd.results.episode_plots import draw_pairs, draw_scores, literal
from gtd_lpd.results.record import DIRECT_MODES, Record, Standings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# Draws a panel for each result. It gets them all, so that it can give them one scale.
Painter = Callable[[Sequence["Axes"], Sequence[Record]], None]

_DPI = 110
_GRID = 150  # cells along each side of a map, which are then about three pixels wide
_OVERLAP = 0.6  # of a cell's tiles that the data must have visited, or it is left blank
_GROUPS = 12  # of held-out returns: few enough for their means to be steady
_LABEL_WIDTH = 50  # characters; more would leave the intervals no room
_MAX_TICKS = 30  # more words than this would overlap
_PANELS = 3  # of scores, in a row
_MAX_NAMED = 500  # entries; wider observations are shown by their principal components
_COMPONENTS = ["first principal component", "second principal component"]


def plot_evaluation(result: Record, path: PathLike | None, dims: Sequence[int] | None) -> Figure:
    """Draw an evaluation's panels, and write them if there is a path."""
    if result._values is None and dims is None:
        names = [result._spread_score, *(n for n in result.scores if n != "discounted_return")]
        names = list(dict.fromkeys(names))
        rows = -(-len(names) // _PANELS)
        shape = rows, -(-len(names) // rows)
        with _figure(path, (4.4 * shape[1], 3.6 * shape[0])) as figure:
            for place, name in enumerate(names, 1):
                draw_scores([figure.add_subplot(*shape, place)], [result], name)
        return figure
    size, scored = result._function.layout.size, bool(result.scores)
    if dims is not None and (len(dims) != 2 or not all(0 <= dim < size for dim in dims)):
        raise ValueError(f"dims must be two indices from 0 to {size - 1}, got {dims!r}")
    with _figure(path, (11, 8) if scored else (14, 4.2)) as figure:
        panels = figure.subplots(*((2, 2) if scored else (1, 3))).ravel()
        draw_values(panels[:1], [result], dims)
        draw_returns(panels[1:2], [result])
        draw_convergence(panels[2:3], [result])
        draw_scores(panels[3:], [result] * scored)
    return figure


def plot_comparison(found: Standings, charts: Mapping[str, Chart], path: PathLike | None) -> Figure:
    """Draw the charts of scores and of gaps, beside any episodes, and write them to any path."""
    labels = {
        bar: literal(bar.label + " (not covered)" * (not bar.firm), _LABEL_WIDTH)
        for chart in charts.values()
        for bar in chart.bars
    }
    lines = max(label.count("\n") + 1 for label in labels.values())
    counts, columns = (
        np.array([len(chart) for chart in charts.values()]),
        1 + bool(found._first.scores),
    )
    height = len(charts) + (0.1 * columns**2 + 0.2 * lines) * counts.sum()
    with _figure(path, (6 + 3 * columns, height)) as figure:
        panels = figure.subplots(2, columns, squeeze=False, height_ratios=counts + 1, sharey="row")
        for axes, (caption, chart) in zip(panels[:, 0], charts.items(), strict=True):
            for place, bar in enumerate(chart.bars):
                (*ends, dashed), colour = chart.line(bar), "C0" if bar.firm else "grey"
                axes.plot(ends, [place] * 2, "--" if dashed else "-", color=colour)
                axes.plot(bar.estimate.value, place, "o", color=colour)
            if chart.zero:
                axes.axvline(0, color="black", linewidth=1)
            axes.set_yticks(range(len(chart)), [labels[bar] for bar in chart.bars])
            ylim = max(len(chart), 1) - 0.5, -0.5
            axes.set(xlabel=literal(caption, 80), xlim=chart.limits, ylim=ylim)
        if columns > 1:
            draw_pairs(panels[0, 1], panels[1, 1], found)
    return figure


def pictures(results: Mapping[str, Record], draw: Painter) -> list[tuple[str, str, str]]:
    """Return a panel of each result for a report: its caption, a description and a data URL."""
    make = _matplotlib("figure").Figure
    panels = [make(figsize=(4.4, 3.6), layout="constrained").subplots() for _ in results]
    draw(panels, list(results.values()))
    return [(caption, *_image(axes)) for caption, axes in zip(results, panels, strict=True)]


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


def _telling_pair(states: Vector, values: Vector) -> list[int]:
    """Return the entry whose bins explain most of the values, and then most of the rest."""

    def left_over(column: Vector, target: Vector) -> Vector:
        bins = np.searchsorted(np.quantile(column, np.linspace(0.05, 0.95, 19)), column)
        return target - (np.bincount(bins, target) / np.maximum(np.bincount(bins), 1))[bins]

    first = int(np.argmin([left_over(column, values).var() for column in states.T]))
    rest = left_over(states[:, first], values)
    others = [dim for dim in range(states.shape[1]) if dim != first]
    return sorted([first, min(others, key=lambda dim: left_over(states[:, dim], rest).var())])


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
        axes.locator_params(axis="x", nbins=5)  # a narrow range has long labels
    else:
        shown = axes.pcolormesh(x, y, surface.reshape(_GRID, _GRID), rasterized=True)
        axes.plot(*points.T, ".", color="black", markersize=0.6, alpha=0.35)
        axes.set_title("Value (dots: visited states)")
    axes.set(xlabel=labels[0], ylabel=labels[1])
    for axis, dim in zip((axes.xaxis, axes.yaxis), dims or (), strict=False):
        _label_ticks(axis, layout, dim)
    axes.figure.colorbar(shown, ax=axes, label="value")
    return shown


def _on_grid(result: Record, grid: Vector) -> Vector | None:
    """Return values with NaN outside the data; None if a loaded result cannot compute them."""
    function = result._function
    if function.encoder is None or function.lacks_policy:
        return None
    values, covered = function.values(function.layout.pack(grid), overlap=_OVERLAP)
    return np.where(covered, values, np.nan)


def draw_returns(panels: Sequence[Axes], results: Sequence[Record]) -> None:
    """Draw the held-out returns against the values that were predicted for them."""
    for axes, result in zip(panels, results, strict=True):
        predicted, observed = result._samples.predicted, result._samples.observed
        kind = "corrected" if result.settings["off_policy"] else "observed"
        kind = "simulated" if "simulated_steps" in result.settings else kind
        axes.set(xlabel="predicted value", ylabel=f"{kind} return", title="Held-out steps")
        if not len(predicted):
            axes.text(0.5, 0.5, "no held-out fit", ha="center", transform=axes.transAxes)
            continue
        axes.plot(predicted, observed, ".", markersize=3, alpha=0.3)
        # Single returns are noisy; it is their means that should lie on the diagonal.
        groups = np.array_split(np.argsort(predicted), min(_GROUPS, len(predicted)))
        means = np.array([(predicted[group].mean(), observed[group].mean()) for group in groups])
        ends = [predicted.min(), predicted.max()]
        axes.plot(ends, ends, color="black", linewidth=1, label="equal")
        axes.plot(*means.T, "o", markersize=5, label="means of groups")
        axes.legend(loc="upper left")
        axes.locator_params(nbins=6)


def draw_convergence(panels: Sequence[Axes], results: Sequence[Record]) -> None:
    """Draw the solver's residual at each iteration."""
    for axes, result in zip(panels, results, strict=True):
        iterations, residuals = result.history.T
        axes.semilogy(iterations, np.maximum(residuals, np.finfo(float).eps), ".-")
        title = "Direct solve" if result.mode in DIRECT_MODES else f"LPD, {result.mode} mode"
        axes.set(xlabel="iteration", ylabel="relative residual", title=title)
        axes.grid(alpha=0.3)


def _label_ticks(axis: Axis, layout: Layout, dim: int) -> None:
    if layout.discrete[dim]:
        axis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if words := layout.labels[dim]:
        codes = range(0, len(words), -(-len(words) // _MAX_TICKS))
        slant = {"rotation": 45, "ha": "right"} if axis is axis.axes.xaxis else {}
        axis.set_ticks(codes, [literal(words[code], 20) for code in codes], **slant)  # type: ignore[arg-type]


def _names(layout: Layout, prefix: str = "obs") -> list[str]:
    if layout.names:
        return list(map(literal, layout.names))
    if not layout.parts:
        return [prefix] if layout.shape == () else [f"{prefix}[{i}]" for i in range(layout.size)]
    keys = range(len(layout.parts)) if layout.keys is None else layout.keys
    shown = (literal(quoted(key)) if isinstance(key, str) else key for key in keys)
    pairs = zip(shown, layout.parts, strict=True)
    return [name for key, part in pairs for name in _names(part, f"{prefix}[{key}]")]


def check_image_path(path: PathLike) -> str:
    """Return the image format for `path`, or say why no plot could be written there."""
    canvas = _matplotlib("backend_bases")
    kind = check_writable(path).suffix[1:].lower() or "png"
    if kind not in canvas.FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot write a plot as {Path(path).name}: use .png, .pdf or .svg")
    return kind


@contextmanager
def _figure(path: PathLike | None, size: tuple[float, float]) -> Iterator[Figure]:
    """Yield a figure in pyplot, or else one that is written to `path` afterwards."""
    kind = None if path is None else check_image_path(path)
    make = _matplotlib("pyplot").figure if path is None else _matplotlib("figure").Figure
    yield (figure := make(figsize=size, layout="constrained"))
    for text in figure.findobj(_matplotlib("text").Text):
        if not text.get_text().isascii():
            text.set_fontfamily([*text.get_fontfamily(), *_fonts_for(text.get_text())])
    if path is not None:
        with atomic_write(path) as file:
            figure.savefig(file, format=kind, dpi=_DPI)


def _image(axes: Any) -> tuple[str, str]:
    for artist in (*axes.collections, *axes.lines):
        artist.set_rasterized(True)  # thousands of dots
    # The browser sets the text, so it may be in a script that Matplotlib's fonts lack.
    style = _matplotlib("style").context({"svg.fonttype": "none", "svg.hashsalt": ""})
    with style, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph |Matplotlib currently does not support")
        image = io.BytesIO()
        axes.figure.savefig(image, format="svg", dpi=_DPI, metadata={"Date": None})
    words = f"{axes.get_title()}: {axes.get_ylabel()} against {axes.get_xlabel()}"
    address = f"data:image/svg+xml;base64,{b64encode(image.getvalue()).decode()}"
    return words.replace(r"\$", "$"), address


def _fonts_for(text: str) -> list[str]:
    """Return installed fonts that have the letters which Matplotlib's usual one lacks."""
    fonts, found = _matplotlib("font_manager"), []
    usual = fonts.get_font(fonts.findfont(fonts.FontProperties()))
    missing = {ord(c) for c in text if c != "\n" and not usual.get_char_index(ord(c))}
    for entry in fonts.fontManager.ttflist:
        # Matplotlib's last resort has a box for every letter.
        if missing and not entry.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):  # Its list may name fonts that have gone.
                if held := set(filter(fonts.get_font(entry.fname).get_char_index, missing)):
                    found.append(entry.name)
                    missing -= held
    return found


def _matplotlib(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", extra="plot", purpose="plotting")
