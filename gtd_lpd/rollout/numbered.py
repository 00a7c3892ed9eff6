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
            Streams(job.seed).seeding(own.values(), policy=job.actor, env=source.open()) as seeded,
            preserving(list(own.values()) * self.paired),
            job.masking(source.single() if source.width == 1 else source.open()) as env,
        ):
            yield Player(job, self, env, _by_role(seeded, own, self.paired), advance)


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
        self._job.trying(partial(self._play, numbers, len(self._seeds), enough))

    def part(self) -> Part:
        """Return what the task has given, and begin another."""
        if not self._waves:
            steps = self._recorder.finish() | {"seed": np.array(self._seeds)}
            self._waves.append(self._job.part_of(steps, self._place))
        part = Part.joined(self._waves)
        self._begin()
        return part

    def _begin(self) -> None:
        self._recorder = Recorder(self._env, *self._tools, self._advance, _FIRST_ROOM)
        self._seeds: list[int] = []  # of the episodes that are over
        self._waves: list[Part] = []
        self._heads, self._first = [0], 0  # each recorded episode's first row; the first's number

    def _play(self, numbers: range, before: int, enough: float) -> None:
        """A second try goes on from the episode at which the first was given up."""
        width, recorder = self._job.source.width, self._recorder
        for number in numbers[len(self._seeds) - before :: width]:
            if recorder.n_steps >= enough:
                return
            seed = self._first_seed + number
            if self._rules.paired or not self._seeds:
                for offset, generator in self._generators:
                    seed_quickly(generator, seed + offset)
            if width > 1:
                self._wave(range(number, min(number + width, numbers.stop)), seed)
                continue
            self._first = number - len(self._seeds)
            recorder.play(seed, _uniforms(seed).__next__, self._limit, self._place)
            self._heads.append(recorder.n_steps)
            self._seeds.append(seed)

    def _wave(self, numbers: range, first_seed: int) -> None:
        source, seeds = self._job.source, range(first_seed, first_seed + len(numbers))
        lanes = source.numbered_lanes(first_seed, len(numbers))
        schedule = FirstEpisodes(
            len(lanes.obs), numbers, self._limit, lambda: [*map(_generator, seeds)]
        )
        steps = collect_vector(lanes, *self._tools, schedule, self._advance)
        self._heads = [0, *(np.flatnonzero(steps["interrupted"]) + 1).tolist()]
        self._first = numbers.start
        self._waves.append(self._job.part_of(steps | {"seed": np.array(seeds)}, self._place))
        self._seeds += seeds

    def _place(self, row: int) -> str:
        episode = bisect_right(self._heads, row) - 1
        return f"step {row - self._heads[episode]} of episode {self._first + episode}"


def _generator(seed: int) -> np.random.Generator:
    """Return the source of an episode's draws of actions, which is not that of the env's."""
    return np.random.default_rng([seed, 1])


def _uniforms(seed: int) -> Iterator[float]:
    """Make the generator at the first draw, since most policies need none."""
    yield from iter(_generator(seed).random, None)


def _by_role(seeded: list[Any], own: dict[str, Any], paired: bool) -> list[tuple[int, Any]]:
    """Return the generators to seed, each with a number that is the same whichever policy runs."""
    taken = {id(generator) for _, generator in global_generators()}
    held = [generator for generator in seeded if id(generator) not in taken]
    # Gymnasium's own generator is seeded by the reset.
    named = [pair for pair in own.items() if paired and "._np_random." not in pair[0]]
    named += [*global_generators(), *((f"policy{i}", each) for i, each in enumerate(held))]
    return [(zlib.crc32(name.encode(errors="replace")), each) for name, each in named]
