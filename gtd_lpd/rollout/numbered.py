"""Numbered episodes, whose random numbers depend only on the run's seed and their own number."""

from __future__ import annotations

import math
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gtd_lpd.policies.generators import find_generators
from gtd_lpd.policies.seeding import Streams, global_generators, preserving, seed_quickly
from gtd_lpd.rollout.job import Job
from gtd_lpd.rollout.shards import Advance
from gtd_lpd.rollout.single import Recorder
from gtd_lpd.rollout.tally import Part
from gtd_lpd.rollout.vector import FirstEpisodes, collect_vector
from gtd_lpd.rollout.wrappers import own_generators

_FIRST_ROOM = 1024  # steps, which is doubled as needed


@dataclass(frozen=True)
class Rules:
    """How episodes are played.

    Attributes
    ----------
    longest
        An episode that reaches so many steps is interrupted.
    paired
        Whether other policies play them too. Every generator is then seeded before each episode.
        Otherwise only the env's reset is, as in the user's own loop, and the others once a task.
    """

    longest: int
    paired: bool

    def play(self, job: Job, numbers: range, advance: Advance) -> Part:
        """Play one task from beginning to end."""
        with self.player(job, advance) as player:
            player.turn(numbers)
            return player.part()

    @contextmanager
    def player(self, job: Job, advance: Advance) -> Iterator[Player]:
        """Yield a player. The generators that it seeds are put back afterwards."""
        source = job.source
        own = own_generators(source.open(), job.actor)
        with (
            job.seeding(Streams(job.seed)),
            preserving(list(own.values()) * self.paired),
            job.masking(source.single() if source.width == 1 else source.open()) as env,
        ):
            yield Player(job, self, env, _by_role(job, own, self.paired), advance)


class Player:
    """Plays a task a turn at a time, so that other policies can have turns between."""

    def __init__(
        self, job: Job, rules: Rules, env: Any, generators: list[tuple[int, Any]], advance: Advance
    ) -> None:
        self._job, self._rules, self._env, self._advance = job, rules, env, advance
        self._generators, self._first_seed = generators, Streams(job.seed).integer("reset")
        self._limit = min(rules.longest, job.horizon or rules.longest)
        keeps_steps = job.scoring is None or job.scoring.keeps_steps
        self._tools = job.source.frames if keeps_steps else None, job.actor, job.check, job.scoring
        self._begin()

    def turn(self, numbers: range, enough: float = math.inf) -> None:
        """Play these episodes, or if they run singly, until the task has `enough` steps."""
        width = self._job.source.width
        for start in range(0, len(numbers), width):
            own = numbers[start : start + width]
            if self._rules.paired or not self._numbers:
                for offset, generator in self._generators:
                    seed_quickly(generator, self._first_seed + own[0] + offset)
            if width > 1:
                self._waves.append(self._job.trying(partial(self._wave, own)))
            elif self._recorder.n_steps < enough:
                self._heads.append(self._recorder.n_steps)
                self._job.trying(partial(self._episode, own[0]))
            else:
                return
            self._numbers += own

    def part(self) -> Part:
        """Return what the task has given, and begin another."""
        if not self._waves:
            steps = self._recorder.finish() | self._seeds(self._numbers)
            self._waves.append(self._job.part_of(steps, partial(_place, self._heads, self._first)))
        part = Part.joined(self._waves)
        self._begin()
        return part

    def _begin(self) -> None:
        self._recorder = Recorder(self._env, *self._tools, self._advance, _FIRST_ROOM)
        self._numbers: list[int] = []
        self._heads: list[int] = []  # the first row of each of the recorder's episodes
        self._waves: list[Part] = []

    def _episode(self, number: int) -> None:
        seed, self._first = self._first_seed + number, number - len(self._numbers)
        place = partial(_place, self._heads, self._first)
        self._recorder.play(seed, _uniforms(seed).__next__, self._limit, place)

    def _wave(self, numbers: range) -> Part:
        source, seed = self._job.source, self._first_seed + numbers.start

        def generators() -> list[Any]:
            return [_generator(seed + lane) for lane in range(len(numbers))]

        schedule = FirstEpisodes(source.width, numbers, self._limit, generators)
        lanes = source.numbered_lanes(seed, len(numbers))
        steps = collect_vector(lanes, *self._tools, schedule, self._advance)
        heads = [0, *(np.flatnonzero(steps["interrupted"]) + 1).tolist()]
        return self._job.part_of(
            steps | self._seeds(numbers), partial(_place, heads, numbers.start)
        )

    def _seeds(self, numbers: Any) -> dict[str, Any]:
        return {"seed": self._first_seed + np.array(numbers)}


def _place(heads: list[int], first: int, row: int) -> str:
    episode = bisect_right(heads, row) - 1
    return f"step {row - heads[episode]} of episode {first + episode}"


def _generator(seed: int) -> np.random.Generator:
    """Return the source of an episode's draws of actions, which is not that of the env's."""
    return np.random.default_rng([seed, 1])


def _uniforms(seed: int) -> Iterator[float]:
    """Make the generator at the first draw, since most policies need none."""
    yield from iter(_generator(seed).random, None)


def _by_role(job: Job, own: dict[str, Any], paired: bool) -> list[tuple[int, Any]]:
    """Return the generators to seed, each with a number that is the same whichever policy runs."""
    taken = set(map(id, own.values()))
    found = find_generators({"policy": job.actor, "env": job.source.open()})
    held = [generator for _, generator in found if id(generator) not in taken]
    # Gymnasium's own generator is seeded by the reset.
    named = [pair for pair in own.items() if paired and "._np_random." not in pair[0]]
    named += [*global_generators(), *((f"policy{i}", each) for i, each in enumerate(held))]
    return [(zlib.crc32(name.encode(errors="replace")), each) for name, each in named]
