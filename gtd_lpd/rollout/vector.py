"""The loop that steps a vector env, and its two schedules: a shard, or one episode a lane."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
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
from gtd_lpd.rollout.record import (
    Steps,
    as_transitions,
    check_finite,
    first_fault,
    flag_cuts,
    not_finite,
)
from gtd_lpd.rollout.scoring import BadMetric, Scoring
from gtd_lpd.rollout.shards import Advance, Shard, longest_episode
from gtd_lpd.rollout.wrappers import time_limit

_PRUNE_AT = 1.5  # times the shard's size
# Summing this many episodes' lengths costs about as much as a batched step.
_REVIEW_COST = 1_000
_DRAWN_AHEAD = 64  # of an episode's uniform numbers; each call of a generator has a fixed cost


def collect_vector(
    lanes: Lanes,
    frames: Frames | None,
    actor: Actor,
    check: ActionCheck,
    scoring: Scoring | None,
    schedule: RoundRobin | FirstEpisodes,
    advance: Advance,
) -> Steps:
    """Step freshly reset lanes until the schedule needs none of them.

    Without `frames`, only what scores need is kept.
    """
    width = len(lanes.obs)
    actor.restart(range(width))
    # Lanes that are resetting or no longer needed repeat their last action, which was valid.
    actions = np.zeros((width, *check.layout.shape), check.layout.dtype)
    ticks: list[Steps] = []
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
        rewards, next_obs, terminated, truncated = (each.take(active, axis=0) for each in outcome)
        ticks.append(now := {"rewards": rewards, "terminated": terminated, "truncated": truncated})
        if frames:
            now |= {"obs": frames.keep(obs), "actions": chosen, "next_obs": frames.keep(next_obs)}
            now.update(zip(["behavior_prob"], probabilities, strict=False))
        if scoring:
            last = terminated | truncated | schedule.is_last
            now["infos"] = _infos(lanes, active, last, scoring, schedule.place)
        schedule.add(active, ended)
        if len(ended):
            actor.restart(ended)
        for tick, stay in enumerate(schedule.prune()):
            ticks[tick] = {name: column[stay] for name, column in ticks[tick].items()}
        advance(schedule.progress - reported)
        reported = schedule.progress

    rows, cut = schedule.select()
    steps = {name: np.concatenate([t[name] for t in ticks]).take(rows, axis=0) for name in ticks[0]}
    return steps | {"interrupted": cut}


def _infos(
    lanes: Lanes,
    active: NDArray[np.intp],
    last: NDArray[np.bool_],
    scoring: Scoring,
    place: Callable[[int], str],
) -> NDArray[Any]:
    """Return what scores need of the active lanes' infos, given whose steps were their `last`."""
    found = np.full(len(active), None)
    if scoring.metrics or len(lanes.info):
        for row in np.flatnonzero(last | bool(scoring.metrics)).tolist():
            try:
                found[row] = scoring.read(lanes.info_of(active[row]))
            except BadMetric as error:
                raise error.at(place(active[row])) from None
    return found


def collect_packed(env: VectorEnv, actor: Actor, check: ActionCheck, n_steps: int) -> Transitions:
    """Run an actor in a vector env whose observations are already packed in the actor's layout.

    The run is one shard, with the seed 0. The actor is taken to have no memory.
    """
    streams, frames = Streams(0), Frames(actor.layout, wanted=False)
    shard, longest = Shard(0, 0, n_steps, last=True), longest_episode(time_limit(env))
    with streams.seeding(policy=actor):
        lanes = Lanes(env, actor.layout, streams.integer("reset"))
        schedule = RoundRobin(env.num_envs, shard, longest, streams)
        steps = collect_vector(lanes, frames, actor, check, None, schedule, lambda steps: None)
    check_finite(steps, shard.place)
    flag_cuts(steps, None)
    return as_transitions(steps, n_steps, actor, (actor.layout, check.layout), last=True)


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

    Unless the shard is the run's last, its last episode is kept whole. Leaving out the one that
    a seam falls in would favour short episodes too.

    Attributes
    ----------
    needed : (width,) bool array
        The lanes whose next step might be kept.
    recorded : int
        Steps added and not pruned.
    progress : int
        The same, but no more than the shard has.
    """

    is_last = False  # whether the schedule is about to cut every episode off

    def __init__(self, width: int, shard: Shard, longest: int, streams: Streams) -> None:
        self.width, self.quota, self._whole = width, shard.size, not shard.last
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
            self.needed &= self._kept(self._slot, self._lengths[self._slot])
            self._next_review = ticks + 1 + len(self._lengths) // _REVIEW_COST

    def prune(self) -> list[NDArray[np.bool_]]:
        """Forget the steps already pushed past the quota. Return, for each `add`, which stay.

        Many lanes and long episodes would otherwise hold several times the shard.
        """
        if self.recorded <= _PRUNE_AT * self.quota + self._whole * self.longest:
            return []
        masks, starts = [], self._starts()
        for tick, (slots, ages) in enumerate(zip(self._slots, self._ages, strict=True)):
            masks.append(stay := self._kept(slots, ages, starts))
            self._slots[tick], self._ages[tick] = slots[stay], ages[stay]
        self.recorded = sum(map(len, self._slots))
        return masks

    def place(self, lane: int) -> str:
        """Say where a lane is, for an error: its row in the data is not known until the end."""
        slot = self._slot[lane]
        return f"step {self._lengths[slot]} of episode {slot // self.width} in sub-env {lane}"

    def select(self) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Return the kept steps in order, numbered as added, and which of them retired a lane."""
        slots, ages = np.concatenate(self._slots), np.concatenate(self._ages)
        kept = self._kept(slots, ages).nonzero()[0]
        order = np.empty(len(kept), np.intp)
        order[(self._starts()[slots] + ages)[kept]] = kept
        return order, ages[order] == self.longest - 1

    def _starts(self) -> NDArray[np.intp]:
        """Return the row at which each slot begins, as far as is known."""
        return self._lengths.cumsum() - self._lengths

    def _kept(self, slots: Any, ages: Any, starts: Any = None) -> NDArray[np.bool_]:
        starts = self._starts() if starts is None else starts
        return starts[slots] + (0 if self._whole else ages) < self.quota


class FirstEpisodes:
    """Keeps the first episode of the first lanes, for at most `limit` steps.

    They have these `numbers`, and draw their actions as they would alone, from `generators`.
    """

    def __init__(
        self, width: int, numbers: range, limit: int, generators: Callable[[], list[Any]]
    ) -> None:
        self.needed = np.arange(width) < len(numbers)
        self.progress = 0
        self._numbers, self._limit, self._generators = numbers, limit, cache(generators)
        self._lanes: list[NDArray[np.intp]] = []
        self._drawn = np.zeros((len(numbers), _DRAWN_AHEAD))

    @property
    def is_last(self) -> bool:
        """Whether the next step to be added reaches the limit."""
        return len(self._lanes) + 1 == self._limit

    def uniforms(self, active: NDArray[np.intp]) -> NDArray[np.float64]:
        """Return a draw for each active lane's action."""
        if not (column := len(self._lanes) % _DRAWN_AHEAD):
            for lane in active.tolist():
                self._generators()[lane].random(out=self._drawn[lane])
        return self._drawn[active, column]

    def add(self, active: NDArray[np.intp], ended: NDArray[np.intp]) -> None:
        """Count one step in each `active` lane; the lanes `ended` are then done with."""
        self.needed[active if self.is_last else ended] = False
        self._lanes.append(active)
        self.progress += len(active)

    def prune(self) -> list[NDArray[np.bool_]]:
        """Every step is kept."""
        return []

    def place(self, lane: int) -> str:
        """Say where a lane is, for an error."""
        return f"step {len(self._lanes)} of episode {self._numbers[lane]}"

    def select(self) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Return the steps in order, numbered as added, and which of them are a lane's last."""
        lanes = np.concatenate(self._lanes)
        order = lanes.argsort(kind="stable")
        return order, np.diff(lanes[order], append=-1) != 0
