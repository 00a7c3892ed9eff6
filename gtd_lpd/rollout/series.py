"""A run of whole episodes that can be made longer, by one policy or by several in turn.

Episode k has the same start state and the same random numbers whichever policy plays it, so much
of their noise cancels in a comparison.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gtd_lpd._arrays import Array
from gtd_lpd._notes import keeping_notes
from gtd_lpd._types import EnvLike, Policy
from gtd_lpd.data import Transitions
from gtd_lpd.data.episodes import Episodes, sample_size
from gtd_lpd.data.frames import Frames
from gtd_lpd.policies.kinds import check_policy
from gtd_lpd.policies.seeding import Streams
from gtd_lpd.rollout.dispatch import Dispatcher
from gtd_lpd.rollout.job import Job
from gtd_lpd.rollout.numbered import Player, Rules
from gtd_lpd.rollout.run import RunOptions
from gtd_lpd.rollout.scoring import Scoring
from gtd_lpd.rollout.shards import LONG_EPISODE, MAX_LANES, TASK_BYTES, Advance, step_bytes
from gtd_lpd.rollout.shelf import Filed, Shelf, fetched
from gtd_lpd.rollout.sources import EnvSource
from gtd_lpd.rollout.tally import Ending, Part, Tally

_ENOUGH = 0.95  # of a comparison's steps; one more round for the rest would not be worth its cost
_ENDLESS_EPISODES = 20  # a long comparison in an endless env is cut into this many, for a spread
_ENDLESS = 200_000  # steps of an episode that must be whole; Atari stops its own at 108,000
_GROWTH = 8  # a round is at most this many times those before, whose episodes may have been short
_TASK_STEPS = 10_000  # enough to hide the cost of sending a task to a worker
_TASKS = 4  # in a round, at least, so that workers can share a few slow episodes
_FEWEST_LANES = 8  # so few episodes are quicker one by one


@dataclass(frozen=True)
class Played:
    """One policy's episodes in order, with `settings` and `notes` as a `Rollout` has them.

    Attributes
    ----------
    parts
        The steps of the tally's episodes, if they were kept.
    n_steps
        Those that the run took, with any of an episode that its end cut short.
    numbers
        Each episode's place in the run, which may have had others that it cut short.
    """

    tally: Tally
    parts: list[Transitions | Filed]
    frames: Frames
    n_steps: int
    time_limit: int | None
    settings: dict[str, Any]
    notes: list[str]
    numbers: Array

    def with_draws(self, draws: Array) -> Played:
        """Return the run with the luck of each episode's draws."""
        return replace(self, tally=replace(self.tally, draws=draws))

    @property
    def episodes(self) -> Episodes:
        """The run whole, or if it did not fit in memory, its first parts and then the others."""
        count = len(self.parts)
        if any(isinstance(part, Filed) for part in self.parts):
            ends = np.cumsum([len(part) for part in self.parts])
            count = max(int(np.sum(ends <= sample_size(self.frames.kept))), 1)
        held, rest = (
            Transitions.concatenate([*map(fetched, self.parts[:count])]),
            self.parts[count:],
        )
        more = (lambda reduce: map(reduce, map(fetched, rest))) if rest else None
        return Episodes(held, more, self.frames)


@dataclass
class _Runner:
    """One policy's job, and what it has given so far."""

    job: Job = field(init=False)
    dispatcher: Dispatcher = field(init=False)
    notes: list[str] = field(default_factory=list)
    parts: list[Transitions | Filed] = field(default_factory=list)
    tallies: list[Tally] = field(default_factory=list)
    n_steps: int = 0
    error: Exception | None = None

    @contextmanager
    def working(self) -> Iterator[None]:
        """Keep the notes of a block, and its error, so that no other policy suffers by it."""
        try:
            with keeping_notes(warn=False, into=self.notes):
                yield
        except Exception as error:
            self.error = error


class Series:
    """Policies that play the same episodes. The `stack` closes their envs and their files.

    Given `n_episodes`, the run is to have at most so many, and `options.n_steps` sets no limit.
    """

    def __init__(
        self,
        env: EnvLike,
        policies: Mapping[Any, Policy],
        options: RunOptions,
        scoring: Scoring,
        stack: ExitStack,
        *,
        n_episodes: int | None = None,
        shrink: bool = False,
    ) -> None:
        self.shelf, self._turns, self._n_episodes = Shelf(), 0, n_episodes
        stack.callback(self.shelf.close)
        self._runners = {name: _Runner() for name in policies}
        paired, n_steps = len(policies) > 1, options.n_steps
        making = {"shrink": shrink, "horizon": scoring.horizon, "lanes_for": self._lanes_for}
        for runner, policy in zip(self._runners.values(), policies.values(), strict=True):
            with keeping_notes(warn=False, into=runner.notes):
                source = EnvSource(env, n_steps, options.seed, **dict[str, Any](making))
                stack.callback(source.close)
            with runner.working():
                check_policy(policy)
                runner.job = job = Job(
                    source,
                    policy,
                    options.seed,
                    deterministic=options.deterministic,
                    scoring=scoring,
                )
                if paired and source.spec and source.width > 1 and job.draws_its_own():
                    job.stop_batching("draws random numbers")
                stack.enter_context(job.borrowing())
                if paired:
                    _let_env_draw_task(job)
                runner.dispatcher = Dispatcher(job, options.workers)
        self._source, limit = source, source.time_limit
        longest = max(limit or 0, _ENDLESS) if n_episodes else n_steps + 1
        if paired and not n_episodes:
            longest = min(source.longest_episode, n_steps)
            longest = max(longest, LONG_EPISODE, n_steps // _ENDLESS_EPISODES)
        self._rules = Rules(longest, paired)

    def play(
        self, names: Iterable[Hashable], count: float, n_steps: float, advance: Advance
    ) -> bool:
        """Add episodes until these policies have `count`; or False if `n_steps` ran out first.

        A lone policy takes exactly `n_steps`, and the episode that they end in is left out. So
        the mean of the others has no bias. Several take about so many on average.
        """
        chosen = [self._runners[name] for name in names]
        paired = self._rules.paired
        while runners := [runner for runner in chosen if runner.error is None]:
            done = sum(map(len, runners[0].tallies))
            steps = float(np.mean([runner.n_steps for runner in runners]))
            if done >= count:
                return True
            if steps >= (_ENOUGH if paired else 1) * n_steps:
                return False
            length = steps / done if done else self._source.time_limit or LONG_EPISODE
            width = max(runner.job.source.width for runner in runners)
            more = min(count - done, max((n_steps - steps) / length, 1 + (paired and not done)))
            more = int(min(more, max(_GROWTH * done, _GROWTH * _TASK_STEPS / length, width, 2)))
            self._round(
                runners, self._tasks(range(done, done + more), length, width), n_steps, advance
            )
        return False

    def played(self, name: Hashable) -> Played | Exception:
        """Return what a policy has given, or the error that stopped it."""
        runner = self._runners[name]
        if runner.error is not None:
            return runner.error
        source, tally = runner.job.source, Tally.joined(runner.tallies)
        if source.is_vector and not source.seeds_each_lane:
            del tally.columns["seed"]
        settings = runner.job.settings | {"stepping": runner.dispatcher.stepping}
        facts = runner.n_steps, source.time_limit, settings, list(runner.notes)
        return Played(tally, list(runner.parts), source.frames, *facts, np.arange(len(tally)))

    def check_starts(self) -> None:
        """Note it if the policies' episodes did not begin alike, as far as that was recorded."""
        runners = [runner for runner in self._runners.values() if runner.error is None]
        starts = [Tally.joined(runner.tallies).starts for runner in runners]
        count = min(map(len, starts), default=0)
        if not all(np.array_equal(each[:count], starts[0][:count]) for each in starts):
            for runner in runners:
                runner.notes.append(
                    "env did not give every policy the same start states, so pairing removes less "
                    "noise: pass a function that makes the env, or have reset(seed=...) fix the "
                    "start"
                )

    def error(self, name: Hashable) -> Exception | None:
        """Return what stopped a policy, if anything has."""
        return self._runners[name].error

    def working(self, name: Hashable) -> AbstractContextManager[None]:
        """Let an error in this block stop only this policy."""
        return self._runners[name].working()

    def job(self, name: Hashable) -> Job:
        """Return the job of a policy that has not failed."""
        return self._runners[name].job

    def _lanes_for(self, n_steps: int, time_limit: int | None) -> int:
        count = min(self._n_episodes or n_steps // (time_limit or LONG_EPISODE), MAX_LANES)
        return count if count >= _FEWEST_LANES else 1

    def _tasks(self, numbers: range, length: float, width: int) -> list[range]:
        """Cut a round into tasks, each of whole batches."""
        steps = min(_TASK_STEPS, TASK_BYTES / step_bytes(self._source.frames.kept))
        size = width * math.ceil(min(steps / length, len(numbers) / _TASKS) / width)
        return [numbers[start : start + size] for start in range(0, len(numbers), size)]

    def _round(
        self, runners: list[_Runner], tasks: list[range], n_steps: float, advance: Advance
    ) -> None:
        most = math.inf if self._rules.paired else n_steps
        done = [0] * len(runners)
        for i, runner in enumerate(runners):
            with runner.working():
                for part in runner.dispatcher.in_workers(self._rules.play, tasks, advance):
                    done[i] += 1
                    self._keep(runner, part, most)
        with ExitStack() as stack:
            players = {}
            for i, runner in enumerate(runners):
                if done[i] < len(tasks) and runner.error is None:
                    with runner.working():
                        players[i] = stack.enter_context(self._rules.player(runner.job, advance))
            for number, task in enumerate(tasks):
                due = [(runners[i], player) for i, player in players.items() if done[i] <= number]
                if due := [pair for pair in due if not pair[0].error and pair[0].n_steps < most]:
                    self._take_turns(due, task, most)

    def _take_turns(self, due: Sequence[tuple[_Runner, Player]], task: range, most: float) -> None:
        """Play a task in this process. An env may change with use, so the order alternates."""
        size = max(runner.job.source.width for runner, _ in due) if len(due) > 1 else len(task)
        for start in range(0, len(task), size):
            self._turns += 1
            for runner, player in due if self._turns % 2 else reversed(due):
                if runner.error is None:
                    with runner.working():
                        player.turn(task[start : start + size], most - runner.n_steps)
        for runner, player in due:
            if runner.error is None:
                with runner.working():
                    self._keep(runner, player.part(), most)

    def _keep(self, runner: _Runner, part: Part, most: float) -> None:
        """Keep the episodes that end within the run's first `most` steps."""
        data, tally = part
        assert tally is not None
        if self._n_episodes and (tally.endings == Ending.INTERRUPTED).any():
            raise ValueError(
                f"an episode had not ended after {self._rules.longest:,} steps, and n_episodes "
                "counts whole ones: pass a horizon, or give env a time limit"
            )
        ends = runner.n_steps + np.cumsum(tally.columns["length"])
        runner.n_steps, tally = int(min(ends[-1], most)), tally[ends <= most]
        runner.tallies.append(tally)
        if data is not None and len(tally):
            runner.parts.append(self.shelf.put(data[: tally.n_steps]))


def _let_env_draw_task(job: Job) -> None:
    """Take one step, for an env that draws its task on first use, before episodes reseed it."""
    if job.source.width > 1:
        return
    layout, streams, env = job.check.layout, Streams(job.seed), job.source.single()
    action = np.clip(0, layout.low, layout.high).reshape(1, *layout.shape)
    with job.seeding(streams), suppress(Exception):  # the env may forbid this action
        env.reset(seed=streams.integer("reset"))
        env.step(next(layout.points(action)))
