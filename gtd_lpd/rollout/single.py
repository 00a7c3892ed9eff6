"""The loop that steps one env."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.data.frames import Frames
from gtd_lpd.policies.actor import Actor
from gtd_lpd.policies.answers import ActionCheck, Rejected, draw_one
from gtd_lpd.rollout.record import (
    Steps,
    check_finite,
    first_observation,
    not_a_step,
    pack_observations,
    reward_of,
    storage_dtype,
)
from gtd_lpd.rollout.scoring import SUCCESS_KEY, BadMetric, Scoring
from gtd_lpd.rollout.shards import Advance

_REPORT_EVERY = 500  # steps; a bar's update costs as much as a tenth of a quick env's step
_NUMBERS = (float, int, np.float32)
_FULL = 0.75  # of the room; a view of fewer steps would keep too much spare room alive


class Recorder:
    """Plays episodes as the user's own loop would, and keeps their steps.

    Without `frames` it keeps only what scores need. `room` is the number of steps to expect.

    Attributes
    ----------
    n_steps : int
        Of the episodes so far.
    """

    def __init__(
        self,
        env: Any,
        frames: Frames | None,
        actor: Actor,
        check: ActionCheck,
        scoring: Scoring | None,
        advance: Advance,
        room: int,
    ) -> None:
        self._env, self._actor, self._check = env, actor, check
        self._scoring, self._advance = scoring, advance
        self._table = frames and _Columns(frames, check.layout, room)
        self._rewards: list[Any] = []
        self._infos: dict[int, Any] = {}
        self._ends: list[tuple[int, bool, bool]] = []  # each episode's last row, with its flags
        self.n_steps = 0

    def play(
        self, seed: int | None, draw: Callable[[], float], limit: int, place: Callable[[int], str]
    ) -> None:
        """Reset the env and then the policy, and take at most `limit` steps.

        `draw` gives the uniform numbers for actions, and `place` says where a row is.
        """
        env, actor, check = self._env, self._actor, self._check
        act, step, stochastic = actor.one, env.step, actor.stochastic
        table, scoring, low, high = self._table, self._scoring, check.start, check.stop
        read = scoring.read if scoring and scoring.metrics else None
        t, probability, pay = self.n_steps, 1.0, self._rewards.append
        del self._rewards[t:]  # of a try that was given up
        try:
            obs = first_observation(env.reset() if seed is None else env.reset(seed=seed))
            actor.restart([0])
            if actor.reset is not None:
                actor.reset()
            if table:
                table.begin(t, obs)
            for t in range(self.n_steps, self.n_steps + limit):
                taken = action = act(obs)
                if stochastic:
                    column, probability = draw_one(action, high - low, draw())
                    taken = action = low + column
                elif type(action) is not int or not low <= action < high:
                    taken = action = check.one(action)
                    if table and type(action) is not int:
                        taken = action.copy()  # the env may write to it
                    if check.layout.parts:
                        taken = next(check.layout.points(taken[None]))
                answer = step(taken)
                try:
                    obs, reward, terminated, truncated, info = answer
                except (TypeError, ValueError):
                    raise not_a_step(answer) from None
                pay(reward if isinstance(reward, _NUMBERS) else reward_of(reward))
                if table:
                    table.add(t, action, probability, obs)
                if read:
                    self._infos[t] = read(info)
                if not (t + 1) % _REPORT_EVERY:
                    self._advance(_REPORT_EVERY)
                if terminated or truncated:
                    break
        except Exception as error:
            # A NaN from the env often shows first as the policy failing on it.
            check_finite(self._first(t + 1), place)
            if isinstance(error, Rejected | BadMetric):
                raise error.at(place(t)) from None
            raise
        if scoring and not read and isinstance(info, dict) and SUCCESS_KEY in info:
            self._infos[t] = scoring.read(info)
        self._ends.append((t, bool(terminated), bool(truncated)))
        self.n_steps = t + 1

    def finish(self) -> Steps:
        """Return the steps. The last of each episode is marked as interrupted."""
        self._advance(self.n_steps % _REPORT_EVERY)
        steps = self._first(self.n_steps)
        steps["infos"] = np.full(self.n_steps, None)
        for row, info in self._infos.items():
            if row < self.n_steps:
                steps["infos"][row] = info
        if not self._actor.stochastic:
            steps.pop("behavior_prob", None)
        return steps

    def _first(self, n: int) -> Steps:
        last, terminated, truncated = flags = np.zeros((3, n), bool)
        rows, *ends = np.array(self._ends, int).reshape(-1, 3).T
        last[rows], flags[1:, rows] = True, ends
        steps = {"terminated": terminated, "truncated": truncated, "interrupted": last}
        steps["rewards"] = np.array(self._rewards[:n], float)
        return steps | (self._table.first(last) if self._table else {})


class _Columns:
    """Room for `size` steps. An observation is copied in at once, since it may be overwritten."""

    def __init__(self, frames: Frames, actions: Layout, size: int) -> None:
        self._frames, self._size = frames, size
        self._actions, self._chances = (
            np.zeros((size, *actions.shape), actions.dtype),
            np.ones(size),
        )
        self._before = self._after = np.zeros((0, *frames.kept.shape))

    def begin(self, row: int, obs: Any) -> None:
        """Keep an episode's first observation."""
        if not row:
            self._make_room_for(obs)
        elif row == self._size:
            self._grow()
        self._store_before(row, obs)

    def add(self, row: int, action: Any, probability: float, obs: Any) -> None:
        """Keep a step's action, and the observation that follows it."""
        if row == self._size:
            self._grow()
        self._actions[row], self._chances[row] = action, probability
        self._store_after(row, obs)

    def first(self, last: NDArray[np.bool_]) -> Steps:
        """Return the columns of the first steps, given which of them end an episode."""
        n = min(len(last), len(self._before))
        follows = ~last[:n][:-1].reshape(-1, *[1] * len(self._frames.kept.shape))
        np.copyto(self._before[1:n], self._after[:n][:-1], where=follows)
        whole = {"obs": self._before, "actions": self._actions, "next_obs": self._after}
        whole["behavior_prob"] = self._chances
        roomy = n < _FULL * self._size
        return {name: each[:n].copy() if roomy else each[:n] for name, each in whole.items()}

    def _grow(self) -> None:
        self._size *= 2
        self._actions, self._chances, self._before, self._after = (
            np.concatenate([column, np.zeros_like(column)])
            for column in (self._actions, self._chances, self._before, self._after)
        )
        self._make_writers()

    def _make_room_for(self, obs: Any) -> None:
        layout = self._frames.layout
        dtype = storage_dtype(layout, pack_observations(layout, [obs]))
        self._whole = np.zeros((1, *layout.shape), dtype)
        shape, kept = (self._size, *self._frames.kept.shape), self._frames.keep(self._whole).dtype
        self._before, self._after = np.zeros(shape, kept), np.zeros(shape, kept)
        self._make_writers()

    def _make_writers(self) -> None:
        self._store_before = _keeper(self._frames, self._whole, self._before)
        self._store_after = _keeper(self._frames, self._whole, self._after)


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
