"""The loop that steps a vector env, and its two schedules: a shard, or one episode a lane."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

from gtd_lpd.data import Transitions
from gtd_lpd.data.frames import Frames
from gtd_lpd.policies.actor import Actor
from gtd_lpd.policies.answers import ActionCheck, Rejected, check_probabilities, draw_many
from gtd_lpd.policies.seeding import Streams
from gtd_lpd.rollout.lanes import Lanes
from gtd_lpd.rollout.record import finish, first_fault, not_finite
from gtd_lpd.rollout.shards import Advance, Shard, longest_episode
from gtd_lpd.rollout.wrappers import time_limit

_PRUNE_AT = 1.5  # times the shard's size
# Summing this many episodes' lengths costs about as much as a batched step.
_REVIEW_COST = 1_000
_COLUMNS = ("obs", "actions", "rewards", "next_obs", "terminated", "truncated", "behavior_prob")


def collect_vector(
    lanes: Lanes,
    frames: Frames,
    actor: Actor,
    check: ActionCheck,
    schedule: RoundRobin | FirstEpisodes,
    advance: Advance,
) -> Transitions:
    """Step freshly reset lanes until the schedule needs none of them."""
    width, keep = len(lanes.obs), frames.keep
    actor.restart(range(width))
    # Lanes that are resetting or no longer needed repeat their last action, which was valid.
    actions = np.zeros((width, *check.layout.shape), check.layout.dtype)
    ticks: list[tuple[NDArray[Any], ...]] = []
    reported = 0

    while schedule.needed.any():
        active = (schedule.needed & ~lanes.resetting).nonzero()[0]
        if actor.masks is not None:
            # Under masks, an action that was valid may no longer be.
            idle = (~schedule.needed & ~lanes.resetting).nonzero()[0]
            if len(idle):
                actions[idle] = _act(actor, check, lanes.obs[idle], idle, None)[0]
        if not len(active):
            lanes.step(check.layout.unpack(actions.copy()))
            continue
        obs = lanes.obs.take(active, axis=0)
        try:
            uniforms = schedule.uniforms(active) if actor.stochastic else None
            chosen, *probabilities = _act(actor, check, obs, active, uniforms)
        except Exception as error:
            # A NaN from the env often shows first as the policy failing on it.
            if (fault := first_fault(obs)) is not None:
                raise not_finite("obs", fault[1], schedule.place(active[fault[0]])) from error
            if isinstance(error, Rejected):
                raise error.at(schedule.place(active[error.row])) from None
            raise
        actions[active] = chosen
        *outcome, ended = lanes.step(check.layout.unpack(actions.copy()))
        rewards, next_obs, *flags = (column.take(active, axis=0) for column in outcome)
        ticks.append((keep(obs), chosen, rewards, keep(next_obs), *flags, *probabilities))
        schedule.add(active, ended)
        if len(ended):
            actor.restart(ended)
        for tick, stay in enumerate(schedule.prune()):
            ticks[tick] = tuple(column[stay] for column in ticks[tick])
        advance(schedule.progress - reported)
        reported = schedule.progress

    rows, cut = schedule.select()
    columns = {
        name: np.concatenate(pieces).take(rows, axis=0)
        for name, pieces in zip(_COLUMNS, zip(*ticks, strict=True), strict=False)
    }
    return finish(columns | {"interrupted": cut}, schedule.shard, actor, frames.kept, check.layout)


def collect_packed(env: VectorEnv, actor: Actor, check: ActionCheck, n_steps: int) -> Transitions:
    """Run an actor in a vector env whose observations are already packed in the actor's layout.

    The run is one shard, with the seed 0. The actor is taken to have no memory.
    """
    streams, frames = Streams(0), Frames(actor.layout, wanted=False)
    shard, longest = Shard(0, 0, n_steps, last=True), longest_episode(time_limit(env))
    with streams.seeding(policy=actor):
        lanes = Lanes(env, actor.layout, streams.integer("reset"))
        schedule = RoundRobin(env.num_envs, shard, longest, streams)
        return collect_vector(lanes, frames, actor, check, schedule, lambda steps: None)


def _act(
    actor: Actor,
    check: ActionCheck,
    obs: NDArray[Any],
    lanes: NDArray[Any],
    uniforms: Any,
) -> tuple[NDArray[Any], ...]:
    """Return checked actions, followed by their probabilities if the actor is stochastic."""
    # A copy, because a policy may write to its argument.
    answers = actor.many(obs.copy(), lanes)
    if not actor.stochastic:
        return (check.many(answers, len(obs)),)
    rows = check_probabilities(answers, len(obs), check.count)
    columns, probabilities = draw_many(rows, uniforms)
    return columns + check.start, probabilities


class RoundRobin:
    """Keeps as many steps as a shard has, with episodes ordered by round and then by lane.

    Episode k of lane i has slot `k * width + i`. Whether a slot is kept depends only on the slots
    before it, never on how soon it finishes, so the result is distributed like one env's run.
    Keeping the steps that happen first would favour short episodes, and the beginnings of all.

    A lane whose episode reaches `longest` steps is retired, since not every vector env can reset
    one lane. It may first take its share of the shard, which is then filled even if all retire.

    Attributes
    ----------
    needed : (width,) bool array
        The lanes whose next step might be kept.
    recorded : int
        Steps added and not pruned.
    progress : int
        The same, but no more than the shard has.
    """

    def __init__(self, width: int, shard: Shard, longest: int, streams: Streams) -> None:
        self.width, self.shard, self.quota = width, shard, shard.size
        self.longest = max(-(-shard.size // width), longest)
        self._rng = streams.generator("actions")
        self.needed = np.ones(width, bool)
        self.recorded = self.progress = 0
        self._slot = np.arange(width)
        self._lengths = np.zeros(4 * width, np.intp)
        self._slots: list[NDArray[np.intp]] = []
        self._ages: list[NDArray[np.intp]] = []
        self._next_review = 0

    def uniforms(self, active: NDArray[np.intp]) -> NDArray[np.float64]:
        """Return a draw for each active lane's action."""
        return self._rng.random(len(active))

    def add(self, active: NDArray[np.intp], ended: NDArray[np.intp]) -> None:
        """Count one step in each `active` lane; the lanes `ended` then begin new episodes."""
        slots = self._slot.take(active)
        ages = self._lengths.take(slots)
        self._lengths[slots] = ages + 1
        self._slots.append(slots)
        self._ages.append(ages)
        self.recorded += len(active)
        self.progress = min(self.recorded, self.quota)
        if len(ended):
            self._slot[ended] += self.width
            if self._slot.max() >= len(self._lengths):
                self._lengths = np.concatenate([self._lengths, np.zeros_like(self._lengths)])
        ticks = len(self._slots)
        if ticks >= self.longest:
            self.needed &= self._lengths[self._slot] < self.longest
        if self.recorded >= self.quota and ticks >= self._next_review:
            # Lengths only grow, so a lane that is past the quota stays past it.
            self.needed &= self._lengths.cumsum()[self._slot] < self.quota
            self._next_review = ticks + 1 + len(self._lengths) // _REVIEW_COST

    def prune(self) -> list[NDArray[np.bool_]]:
        """Forget the steps already pushed past the quota. Return, for each `add`, which stay.

        Many lanes and long episodes would otherwise hold several times the shard.
        """
        if self.recorded <= _PRUNE_AT * self.quota:
            return []
        starts = self._lengths.cumsum() - self._lengths
        masks = []
        for tick, (slots, ages) in enumerate(zip(self._slots, self._ages, strict=True)):
            masks.append(stay := starts[slots] + ages < self.quota)
            self._slots[tick], self._ages[tick] = slots[stay], ages[stay]
        self.recorded = sum(map(len, self._slots))
        return masks

    def place(self, lane: int) -> str:
        """Say where a lane is, for an error: its row in the data is not known until the end."""
        slot = self._slot[lane]
        return f"step {self._lengths[slot]} of episode {slot // self.width} in sub-env {lane}"

    def select(self) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Return the kept steps in order, numbered as added, and which of them retired a lane."""
        ages = np.concatenate(self._ages)
        rows = (self._lengths.cumsum() - self._lengths)[np.concatenate(self._slots)] + ages
        kept = (rows < self.quota).nonzero()[0]
        order = np.empty(self.quota, np.intp)
        order[rows[kept]] = kept
        return order, ages[order] == self.longest - 1


class FirstEpisodes:
    """Keeps the first episode of some lanes. Episode k is lane `k % width` of batch `k // width`.

    The `numbers` lie in one batch. An episode's draws do not depend on which others are running.
    """

    shard = None

    def __init__(self, width: int, numbers: range, streams: Streams) -> None:
        self.needed = np.zeros(width, bool)
        self.needed[np.array(numbers) % width] = True
        self.progress = 0
        self._first_number = numbers.start - numbers.start % width
        self._rng = streams.generator("actions")
        self._lanes: list[NDArray[np.intp]] = []

    def uniforms(self, active: NDArray[np.intp]) -> NDArray[np.float64]:
        """Return a draw for each active lane's action."""
        return self._rng.random(len(self.needed))[active]

    def add(self, active: NDArray[np.intp], ended: NDArray[np.intp]) -> None:
        """Count one step in each `active` lane; the lanes `ended` are then done with."""
        self._lanes.append(active)
        self.progress += len(active)
        self.needed[ended] = False

    def prune(self) -> list[NDArray[np.bool_]]:
        """Every step is kept."""
        return []

    def place(self, lane: int) -> str:
        """Say where a lane is, for an error."""
        return f"step {len(self._lanes)} of episode {self._first_number + lane}"

    def select(self) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Return the steps in order, numbered as added, and that none was cut."""
        return np.concatenate(self._lanes).argsort(kind="stable"), np.zeros(self.progress, bool)
