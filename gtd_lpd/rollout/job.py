"""An env, a policy and a seed: all that is needed to run any part of a run, here or in a worker."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from gtd_lpd._notes import keeping_notes, note
from gtd_lpd.data import Layout
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.adapt import as_actor, model_settings
from gtd_lpd.policies.files import opened
from gtd_lpd.policies.generators import held_by
from gtd_lpd.policies.memory import REPLAYED, is_memoryless, order_matters
from gtd_lpd.policies.models import trained_on_normalised
from gtd_lpd.policies.seeding import Streams, fingerprint
from gtd_lpd.policies.tensors import explaining_arrays
from gtd_lpd.rollout.lanes import SameStepReset
from gtd_lpd.rollout.record import Steps, as_transitions, check_finite, flag_cuts
from gtd_lpd.rollout.scaling import holding_reward_scale, may_normalise_observations
from gtd_lpd.rollout.scoring import Scoring
from gtd_lpd.rollout.shards import Advance, Shard
from gtd_lpd.rollout.single import Recorder
from gtd_lpd.rollout.sources import EnvSource
from gtd_lpd.rollout.tally import Part
from gtd_lpd.rollout.vector import RoundRobin, collect_vector
from gtd_lpd.rollout.wrappers import InfoMasks, all_layers, borrowing, find_masks, own_generators

T = TypeVar("T")


class Job:
    """Chooses how to step, and runs shards.

    It is pickled whole, so a policy that holds the env keeps it.

    Attributes
    ----------
    stepping : str
        How the env is stepped, in words.
    scoring : Scoring or None
        What to keep of each episode, besides its steps.
    """

    def __init__(
        self,
        source: EnvSource,
        policy: Any,
        seed: int,
        *,
        deterministic: bool,
        scoring: Scoring | None = None,
    ) -> None:
        self.source, self.seed, self.scoring = source, seed, scoring
        self.began = time.monotonic()
        self.settings: dict[str, Any] = {"env": source.name, "seed": seed}
        self.settings |= model_settings(policy, deterministic)
        policy = opened(policy)
        actions = ActionSpace.of(source.action_layout)
        self.check = actions.check
        self.actor = as_actor(policy, source.layout, actions, deterministic=deterministic)
        if trained_on_normalised(policy) and not may_normalise_observations(source.open()):
            note(
                "policy was trained under VecNormalize, but env does not normalise observations, "
                "so the policy may see inputs that it never met: pass VecNormalize.load(path, "
                "venv) as the env, with its training set to False"
            )
        self.stepping = "batched" if source.width > 1 else "one episode at a time"
        self.memoryless = is_memoryless(self.actor)
        if source.is_vector and self.actor.reset is not None:
            self.stop_batching("has a reset method")
        elif source.width > 1 and not self.memoryless:
            self.stop_batching("may have memory", ", or a BatchPolicy if the policy has no memory")
        elif source.width > 1 and self._fails_replay():
            self.memoryless = False
            self.stop_batching("may have memory")

    def _fails_replay(self) -> bool:
        """Guard batching before it starts, since a policy with memory would keep a whole batch."""
        if self.actor.trusted:
            return False
        return order_matters(self.actor, self.source.made_up_observations(REPLAYED))

    def draws_its_own(self) -> bool:
        """Whether the policy takes random numbers, which a batch cannot tie to an episode."""
        obs = self.source.made_up_observations(REPLAYED)
        with self.seeding(Streams(self.seed)) as generators:
            unused = fingerprint(generators)
            with suppress(Exception):  # these observations may be impossible
                self.actor.many(obs, None)
            return fingerprint(generators) != unused

    @property
    def reads_env(self) -> bool:
        """Whether the policy holds the env that is stepped."""
        layers = all_layers(self.source.open())
        return not set(map(id, layers)).isdisjoint(map(id, held_by(self.actor)))

    @property
    def horizon(self) -> int | None:
        return self.scoring.horizon if self.scoring else None

    def stop_batching(self, reason: str, remedy: str = "") -> None:
        """Run one episode at a time from now on."""
        self.stepping = f"one episode at a time, as the policy {reason}"
        self.source.narrow(f"the policy {reason}", remedy)

    @contextmanager
    def borrowing(self) -> Iterator[None]:
        """Look after the env's own generators and its reward scale for the length of a run."""
        env = self.source.open()
        with borrowing(env, self.actor, self.seed), holding_reward_scale(env):
            yield

    def seeding(self, streams: Streams) -> AbstractContextManager[list[Any]]:
        """Seed the generators that the policy may draw from, but not the env's own."""
        env = self.source.open()
        return streams.seeding(own_generators(env, self.actor).values(), policy=self.actor, env=env)

    def run_shards(self, shards: Sequence[Shard], advance: Advance) -> Part:
        """Collect consecutive shards."""
        collect = self._shard_singly if self.source.one_at_a_time else self._shard_in_lanes
        return Part.joined([self.trying(partial(collect, shard, advance)) for shard in shards])

    def trying(self, collect: Callable[[], T]) -> T:
        """Collect, and start again if the guess at an undeclared autoreset mode proves wrong."""
        try:
            with keeping_notes(warn=False) as notes, explaining_arrays():
                found = collect()
        except SameStepReset:
            self.source.assume_same_step()
            return self.trying(collect)
        for text in notes:
            note(text)
        return found

    def part_of(
        self, steps: Steps, place: Callable[[int], str], shard: Shard | None = None
    ) -> Part:
        """Check and score what a loop recorded. Steps past the end of a shard are only scored."""
        layouts: tuple[Layout, Layout] = self.source.frames.kept, self.check.layout
        check_finite(steps, place)
        flag_cuts(steps, self.horizon)
        steps["rewards"] *= self.source.reward_scale
        tally = self.scoring.tally(steps, layouts, place) if self.scoring else None
        if shard is not None:
            data = as_transitions(steps, shard.size, self.actor, layouts, last=shard.last)
        elif self.scoring and not self.scoring.fits:
            data = None
        else:
            data = as_transitions(steps, len(steps["rewards"]), self.actor, layouts)
        return Part(data, tally)

    def _shard_in_lanes(self, shard: Shard, advance: Advance) -> Part:
        source, streams = self.source, Streams(self.seed, shard.index)
        schedule = RoundRobin(source.width, shard, source.longest_episode, streams)
        with self.seeding(streams), self.masking(source.open()):
            lanes = source.lanes(streams.integer("reset"))
            parts = source.frames, self.actor, self.check, self.scoring
            return self.part_of(
                collect_vector(lanes, *parts, schedule, advance), shard.place, shard
            )

    def _shard_singly(self, shard: Shard, advance: Advance) -> Part:
        parts = []
        for each in shard.divide(self.source.single_shard_size):
            parts.append(self.part_of(self._steps_singly(each, advance), each.place, each))
        return Part.joined(parts)

    def _steps_singly(self, shard: Shard, advance: Advance) -> Steps:
        """Only a shard's first reset is seeded, as in a plain loop."""
        source, actor, streams = self.source, self.actor, Streams(self.seed, shard.index)
        # The episode at a seam is run to its end. Scores without it would favour short ones, and
        # a policy with no `reset` cannot be told of the cut.
        untold = not (shard.last or self.memoryless or actor.reset)
        runs_on = untold or (self.scoring is not None and not shard.last)
        most = shard.size + runs_on * source.longest_episode
        uniforms = streams.generator("actions").random(shard.size).tolist()
        draw = chain(uniforms, iter(streams.generator("rest").random, None)).__next__
        with self.seeding(streams), self.masking(source.single()) as env:
            parts = source.frames, actor, self.check, self.scoring
            recorder = Recorder(env, *parts, _up_to(shard.size, advance), most)
            while (done := recorder.n_steps) < shard.size:
                seed = None if done else streams.integer("reset")
                recorder.play(seed, draw, min(most - done, self.horizon or most), shard.place)
        steps = recorder.finish()
        cut = recorder.n_steps == most and not (steps["terminated"][-1] or steps["truncated"][-1])
        if untold and cut and order_matters(actor, source.frames.restore(steps["obs"][:REPLAYED])):
            note(
                f"env is reset every {shard.size:,} steps, in the middle of an episode, and the "
                "policy has memory but is not told: give it a reset method"
            )
        return steps

    @contextmanager
    def masking(self, env: Any) -> Iterator[Any]:
        """Give the env's action masks to a policy that takes them; yield the env to step."""
        actor = self.actor
        if not actor.takes_masks:
            yield env
            return
        actor.masks = find_masks(self.source.open())
        in_info = actor.masks is None and not self.source.is_vector
        if in_info:
            env = InfoMasks(env)
            actor.masks = lambda: [env.mask]
        try:
            yield env
            if actor.trusted and (actor.masks is None or (in_info and env.mask is None)):
                note(
                    "policy takes action masks, but env has no action_masks method, so forbidden "
                    "actions may be taken: wrap the env in sb3-contrib's ActionMasker"
                )
        finally:
            actor.masks = None


def _up_to(total: int, advance: Advance) -> Advance:
    """Return an `advance` that passes on only so many steps."""

    def limited(steps: int) -> None:
        nonlocal total
        advance(min(steps, total))
        total -= min(steps, total)

    return limited
