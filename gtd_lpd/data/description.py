"""A log in words, so that its owner can see whether it was read as they mean it.

An `Account` says how it was read, and a `Census` what it holds. Censuses add up, so a log can be
described though it never is in memory at once.
"""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd._text import printable, quoted
from gtd_lpd.data.continuity import fingerprints
from gtd_lpd.data.labels import decode
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.names import FIELDS, is_plain

MAX_ACTIONS = 10_000  # distinct ones; any more are measurements, not choices
_SHOWN_STEPS = 6

Transitions = Any  # That class is built on this module, so it cannot be named here.

_WIDTH = 100
_MOST_NAMES, _MOST_ACTIONS, _MOST_ENTRIES = 30, 10, 6  # that are spelled out
_ENDINGS = (
    "terminated",
    "truncated (cut off, as by a time limit)",
    "interrupted (the recording stopped)",
)


@dataclass(frozen=True)
class Account:
    """What a reader made of a log.

    Attributes
    ----------
    columns
        The log's names for each field.
    ignored
        Its other columns.
    remarks
        Sentences on how its rows became steps.
    labelled
        Whether it tells its episodes apart by labels or parts, and not only by flags.
    """

    source: str
    columns: Mapping[str, tuple[str, ...]]
    ignored: tuple[str, ...]
    remarks: tuple[str, ...]
    labelled: bool


@dataclass(frozen=True, eq=False)
class Census:
    """What some whole episodes hold.

    Attributes
    ----------
    episodes
        How many there are with each ending and length.
    actions
        How often each was taken, as a tuple of words and numbers. None if they are continuous.
    action_range : (2, size) array
        Each entry's least and greatest value.
    rewards
        The least, the greatest and the sum.
    first_steps
        A few, from the start of the log.
    """

    n_steps: int
    episodes: Counter[tuple[str, int]]
    actions: Counter[tuple[Any, ...]] | None
    action_range: NDArray[Any]
    rewards: tuple[float, float, float]
    first_steps: Transitions

    @classmethod
    def of(cls, data: Transitions) -> Census:
        heads = np.flatnonzero(data.first)
        tails = np.append(heads[1:], len(data)) - 1
        finished = data.truncated[tails] & ~data.interrupted[tails]
        endings = np.select([data.terminated[tails], finished], [0, 1], 2)
        keys, counts = np.unique(len(_ENDINGS) * (tails - heads + 1) + endings, return_counts=True)
        kinds = ((_ENDINGS[key % len(_ENDINGS)], key // len(_ENDINGS)) for key in keys.tolist())
        actions, rewards = data.actions.reshape(len(data), data.action_layout.size), data.rewards
        return cls(
            len(data),
            Counter(dict(zip(kinds, counts.tolist(), strict=True))),
            _count_actions(data),
            np.array([actions.min(axis=0), actions.max(axis=0)]),
            (float(rewards.min()), float(rewards.max()), float(rewards.sum())),
            data[np.arange(min(_SHOWN_STEPS, len(data)))],
        )

    def __add__(self, later: Census) -> Census:
        actions = self.actions and later.actions and self.actions + later.actions
        ranges = np.concatenate([self.action_range, later.action_range])
        least, greatest, total = zip(self.rewards, later.rewards, strict=True)
        return Census(
            self.n_steps + later.n_steps,
            self.episodes + later.episodes,
            actions if actions and len(actions) <= MAX_ACTIONS else None,
            np.array([ranges.min(axis=0), ranges.max(axis=0)]),
            (min(least), max(greatest), sum(total)),
            self.first_steps,
        )


def _count_actions(data: Transitions) -> Counter[tuple[Any, ...]] | None:
    layout = data.action_layout
    if not layout.size or (data.actions.dtype.kind == "f" and (data.actions % 1).any()):
        return None
    actions = flat(data.actions)
    keys = actions[:, 0] if layout.size == 1 else fingerprints(actions)
    _, rows, counts = np.unique(keys, return_index=True, return_counts=True)
    if len(rows) > MAX_ACTIONS:
        return None
    cells = decode(actions[rows], layout.labels, np.ones(layout.size, bool))
    return Counter(dict(zip(map(tuple, cells.tolist()), counts.tolist(), strict=True)))


def describe(census: Census, account: Account | None, notes: Sequence[str] = ()) -> str:
    """Return what printing transitions shows."""
    n_episodes = census.episodes.total()
    title = f"{_counted(census.n_steps, 'step')} in {_counted(n_episodes, 'episode')}"
    lines = [title + (f", read from {account.source}" if account else "")]
    if account:
        columns = [(f, _some(account.columns[f])) for f in FIELDS if f in account.columns]
        lines += _section("Columns", [*columns, ("ignored", _some(account.ignored) or "none")])
        lines += [line for text in account.remarks for line in _wrapped(text, "  ")]
    least, greatest, total = census.rewards
    mean = f", with a mean of {total / census.n_steps:.4g}"
    rewards = _span(least, greatest) + mean * (least < greatest)
    rows = [*_episodes(census.episodes), ("rewards", rewards), *_actions(census)]
    lines += _section("Contents", rows)
    lines += ["", "First steps"]
    lines += [line for text in _sentences(census.first_steps) for line in _wrapped(text, "  ", 2)]
    lines += [""] * bool(notes) + [line for note in notes for line in _wrapped(note, "  ! ")]
    return printable("\n".join(lines))


def _episodes(episodes: Counter[tuple[str, int]]) -> Iterator[tuple[str, str]]:
    for ending in _ENDINGS:
        found = sorted((length, n) for (kind, length), n in episodes.items() if kind == ending)
        if found:
            lengths, counts = np.array(found).T
            median = lengths[np.searchsorted(counts.cumsum(), counts.sum() / 2)]
            steps = f"after {lengths[0]:,} to {lengths[-1]:,} steps, with a median of {median:,}"
            steps = steps if len(found) > 1 else f"after {_counted(lengths[0], 'step')}"
            yield "episodes", f"{counts.sum():,} {ending}, {steps}"


def _actions(census: Census) -> Iterator[tuple[str, str]]:
    layout = census.first_steps.action_layout
    if not layout.size:
        yield "actions", "none were logged"
    elif census.actions is None:
        spans = [_span(*ends) for ends in census.action_range.T.tolist()]
        spans = ["words" if w else span for span, w in zip(spans, layout.labels, strict=True)]
        yield "actions", _entries(spans, layout)
    else:
        common = sorted(census.actions.items(), key=lambda pair: (-pair[1], pair[0]))
        for action, count in common[:_MOST_ACTIONS]:
            share = f"{count / census.n_steps:.1%}"
            yield "actions", f"{_point(action, layout)} in {_counted(count, 'step')} ({share})"
        if rest := common[_MOST_ACTIONS:]:
            yield "actions", f"{len(rest):,} others in {_counted(sum(n for _, n in rest), 'step')}"


def _sentences(steps: Transitions) -> Iterator[str]:
    obs, after = (_points(points, steps.layout) for points in (steps.obs, steps.next_obs))
    actions, episode = _points(steps.actions, steps.action_layout), np.cumsum(steps.first)
    for i in range(len(steps)):
        took = f"the action was {actions[i]}" if actions else ""
        if actions and steps.behavior_prob is not None:
            took += f" (probability {steps.behavior_prob[i]:.3g})"
        then = f"It led to {after[i]}"
        if steps.terminated[i]:
            then = "The episode terminated"
        elif steps.truncated[i]:
            then += ", where the episode was cut off"
        events = " and ".join(filter(None, [took, f"the reward was {steps.rewards[i]:.6g}"]))
        place = f"Episode {episode[i]}, step {i - np.searchsorted(episode, episode[i]) + 1}"
        yield f"{place}: at {obs[i]}, {events}. {then}."


def _points(packed: NDArray[Any], layout: Layout) -> list[str]:
    if not layout.size:
        return []
    cells = decode(flat(packed), layout.labels, layout.discrete)
    return [_point(row, layout) for row in cells.tolist()]


def _point(cells: Sequence[Any], layout: Layout) -> str:
    return _entries([_cell(cell) for cell in cells[: _MOST_ENTRIES + 1]], layout)


def _cell(cell: Any) -> str:
    if isinstance(cell, str):
        return quoted(cell)
    return f"{cell:.4g}" if isinstance(cell, float) else repr(cell)


def _entries(texts: Sequence[str], layout: Layout) -> str:
    if layout.size == 1:
        return texts[0]
    if layout.names and not all(map(is_plain, layout.names)):
        texts = [f"{name}={text}" for name, text in zip(layout.names, texts, strict=False)]
    more = [f"... {layout.size:,} in all"] * (layout.size > _MOST_ENTRIES)
    return f"({', '.join([*texts[:_MOST_ENTRIES], *more])})"


def _span(least: float, greatest: float) -> str:
    return f"always {least:.4g}" if least == greatest else f"from {least:.4g} to {greatest:.4g}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(quoted(name[:60]) for name in names[:_MOST_NAMES]) + more


def _section(title: str, rows: Sequence[tuple[str, str]]) -> list[str]:
    lines, width, before = ["", title], max(len(name) for name, _ in rows) + 2, None
    for name, text in rows:
        lines += _wrapped(text, f"  {name * (name != before):<{width}}")
        before = name
    return lines


def _wrapped(text: str, indent: str, hanging: int = 0) -> list[str]:
    later = " " * (len(indent) + hanging)
    return textwrap.wrap(
        text, _WIDTH, initial_indent=indent, subsequent_indent=later, break_on_hyphens=False
    )
