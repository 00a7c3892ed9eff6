"""The loop that steps one env, and its two schedules: a shard, or numbered episodes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout, Transitions
from gtd_lpd.data.frames import Frames
from gtd_lpd.policies.actor import Actor
from gtd_lpd.policies.answers import ActionCheck, Rejected, draw_one
from gtd_lpd.policies.seeding import Streams, seed_quickly
from gtd_lpd.rollout.record import (
    check_finite,
    finish,
    first_observation,
    outcome,
    pack_observations,
    storage_dtype,
)
from gtd_lpd.rollout.shards import Advance, Shard

_REPORT_EVERY = 500  # steps; a bar's update costs as much as a tenth of a quick env's step

# The seed of an episode's reset, the source of its actions' uniform draws, and its most steps.
Opening = tuple[int | None, Callable[[], float], int]
# The action and its probability, then the observation, the reward, terminated and truncated.
Step = tuple[Any, float, Any, float, Any, Any]


class ShardSchedule:
    """Exactly a shard's steps. Only its first reset is seeded, as in a plain loop."""

    def __init__(self, shard: Shard, streams: Streams) -> None:
        self.shard, self.least_steps = shard, shard.size
        self._seed = streams.integer("reset")
        self._draw = chain.from_iterable(self._uniforms(streams)).__next__

    def next_episode(self, row: int) -> Opening | None:
        """Return how to begin the episode that follows `row` steps, or None after the last."""
        left = self.shard.size - row
        return (None if row else self._seed, self._draw, left) if left else None

    def place(self, row: int) -> str:
        """Say where a row is, for an error."""
        return f"step {self.shard.start + row}"

    def _uniforms(self, streams: Streams) -> Iterator[Any]:
        yield streams.generator("actions").random(self.shard.size).tolist()
        yield iter(streams.generator("rest").random, None)  # for steps past the shard's end


class EpisodeSchedule:
    """Whole episodes, each with random numbers that depend only on the seed and its number.

    Before each, the `generators` are seeded, each with its own offset from the episode's seed.
    One that reaches `longest` steps is interrupted.
    """

    shard = None

    def __init__(
        self, numbers: range, seed: int, generators: list[tuple[int, Any]], longest: int
    ) -> None:
        self.least_steps = len(numbers)
        self._numbers, self._seed = iter(numbers), seed
        self._generators, self._longest = generators, longest

    def next_episode(self, row: int) -> Opening | None:
        """Return how to begin the episode that follows `row` steps, or None after the last."""
        if (number := next(self._numbers, None)) is None:
            return None
        self._number, self._first_row = number, row
        seed = Streams(self._seed, number).integer("reset")
        for offset, generator in self._generators:
            seed_quickly(generator, seed + offset)
        return seed, self._uniforms(seed).__next__, self._longest

    def place(self, row: int) -> str:
        """Say where a row is, for an error."""
        return f"step {row - self._first_row} of episode {self._number}"

    def _uniforms(self, seed: int) -> Iterator[float]:
        """Make the generator at the first draw, since most policies need none."""
        yield from iter(np.random.default_rng([seed, 1]).random, None)


def collect_single(
    env: Any,
    frames: Frames,
    actor: Actor,
    check: ActionCheck,
    schedule: ShardSchedule | EpisodeSchedule,
    advance: Advance,
) -> tuple[Transitions, Iterator[Step]]:
    """Record a schedule's episodes. Also return the steps not yet taken of the last one."""
    table, t = _Columns(frames, check.layout, schedule.least_steps), 0
    try:
        while (opening := schedule.next_episode(t)) is not None:
            seed, draw, limit = opening
            obs = _begin(env, actor, seed)
            table.begin(t, obs)
            steps = _steps(env, actor, check, obs, draw)
            for step in islice(steps, limit):
                action, probability, obs, reward, terminated, truncated = step
                if t == table.size:
                    table.grow()
                table.actions[t], table.rewards[t] = action, reward
                table.probabilities.append(probability)
                table.store_after(t, obs)
                t += 1
                if not t % _REPORT_EVERY:
                    advance(_REPORT_EVERY)
            table.ends.append((t - 1, bool(terminated), bool(truncated)))
    except Exception as error:
        # A NaN from the env often shows first as the policy failing on it.
        check_finite(table.first(t + 1), schedule.shard)
        if isinstance(error, Rejected):
            raise error.at(schedule.place(t)) from None
        raise
    advance(t % _REPORT_EVERY)
    columns = table.first(t)
    if t < table.size:  # views would keep the spare room alive
        columns = {name: column.copy() for name, column in columns.items()}
    if actor.stochastic:
        columns["behavior_prob"] = np.array(table.probabilities)
    return finish(columns, schedule.shard, actor, frames.kept, check.layout), steps


def _begin(env: Any, actor: Actor, seed: int | None) -> Any:
    """Reset the env, then the policy, and return the first observation."""
    obs = first_observation(env.reset() if seed is None else env.reset(seed=seed))
    actor.restart([0])
    if actor.reset is not None:
        actor.reset()
    return obs


def _steps(
    env: Any, actor: Actor, check: ActionCheck, obs: Any, draw: Callable[[], float]
) -> Iterator[Step]:
    """Ask the policy and step the env, once each for every step, until the episode ends."""
    act, step, stochastic, low, high = (
        actor.one,
        env.step,
        actor.stochastic,
        check.start,
        check.stop,
    )
    probability, terminated, truncated = 1.0, False, False
    while not (terminated or truncated):
        taken = action = act(obs)
        if stochastic:
            column, probability = draw_one(action, high - low, draw())
            taken = action = low + column
        elif type(action) is not int or not low <= action < high:
            taken = action = check.one(action)
            if type(action) is not int:
                taken = action.copy()  # the env may write to it
                if check.layout.parts:
                    taken = next(check.layout.points(taken[None]))
        obs, reward, terminated, truncated = outcome(step(taken))
        yield action, probability, obs, reward, terminated, truncated


class _Columns:
    """Room for `size` steps. An observation is copied in at once, since it may be overwritten.

    Attributes
    ----------
    ends : list
        The last row of each episode, and whether it terminated and was truncated there.
    store_after : callable
        `store_after(row, obs)` keeps the observation that follows a step.
    """

    def __init__(self, frames: Frames, actions: Layout, size: int) -> None:
        self._frames, self.size = frames, size
        self.actions, self.rewards = np.zeros((size, *actions.shape), actions.dtype), np.zeros(size)
        self.probabilities: list[float] = []
        self.ends: list[tuple[int, bool, bool]] = []
        self._before = self._after = np.zeros((0, *frames.kept.shape))

    def begin(self, row: int, obs: Any) -> None:
        """Keep an episode's first observation."""
        if not row:
            self._make_room_for(obs)
        elif row == self.size:
            self.grow()
        self._store_before(row, obs)

    def grow(self) -> None:
        """Double the room."""
        self.size *= 2
        self.actions, self.rewards, self._before, self._after = (
            np.concatenate([column, np.zeros_like(column)])
            for column in (self.actions, self.rewards, self._before, self._after)
        )
        self._make_writers()

    def first(self, n: int) -> dict[str, NDArray[Any]]:
        """Return the columns of the first `n` steps."""
        n = min(n, self.size)
        last, terminated, truncated = flags = np.zeros((3, n), bool)
        rows, *ends = np.array(self.ends, int).reshape(-1, 3).T
        last[rows], flags[1:, rows] = True, ends
        follows = ~last[:-1].reshape(-1, *[1] * len(self._frames.kept.shape))
        np.copyto(self._before[1:n], self._after[: n - 1], where=follows)
        return {
            "obs": self._before[:n],
            "actions": self.actions[:n],
            "rewards": self.rewards[:n],
            "next_obs": self._after[:n],
            "terminated": terminated,
            "truncated": truncated,
            "interrupted": last,
        }

    def _make_room_for(self, obs: Any) -> None:
        layout = self._frames.layout
        dtype = storage_dtype(layout, pack_observations(layout, [obs]))
        self._whole = np.zeros((1, *layout.shape), dtype)
        shape, kept = (self.size, *self._frames.kept.shape), self._frames.keep(self._whole).dtype
        self._before, self._after = np.zeros(shape, kept), np.zeros(shape, kept)
        self._make_writers()

    def _make_writers(self) -> None:
        self._store_before = _keeper(self._frames, self._whole, self._before)
        self.store_after = _keeper(self._frames, self._whole, self._after)


def _keeper(frames: Frames, whole: NDArray[Any], out: NDArray[Any]) -> Callable[[int, Any], None]:
    """Return a `_writer` that shrinks any images on their way, in the one row of `whole`."""
    if not frames.shrinks:
        return _writer(frames.layout, out)
    write = _writer(frames.layout, whole)

    def keep(row: int, point: Any) -> None:
        write(0, point)
        out[row] = frames.keep(whole)[0]

    return keep


def _writer(layout: Layout, out: NDArray[Any]) -> Callable[[int, Any], None]:
    """Return `write(row, point)`, which packs one point into `out` far quicker than `pack`."""
    if layout.text:
        return lambda row, text: out.__setitem__(row, pack_observations(layout, [text])[0])
    if not layout.parts:
        return out.reshape(len(out), *layout.shape).__setitem__
    names = range(len(layout.parts)) if layout.keys is None else layout.keys
    views = np.split(out, np.cumsum([part.size for part in layout.parts[:-1]], dtype=int), axis=1)
    writers = list(zip(names, map(_writer, layout.parts, views), strict=True))

    def write(row: int, point: Any) -> None:
        for name, write_part in writers:
            write_part(row, point[name])

    return write
