"""An env, a policy and a seed: all that is needed to run any part of a run, here or in a worker."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import islice
from typing import Any

from gtd_lpd._notes import keeping_notes, note
from gtd_lpd.data import Transitions
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.adapt import as_actor, model_settings
from gtd_lpd.policies.answers import Rejected
from gtd_lpd.policies.files import opened
from gtd_lpd.policies.generators import find_generators
from gtd_lpd.policies.memory import REPLAYED, is_memoryless, order_matters
from gtd_lpd.policies.models import trained_on_normalised
from gtd_lpd.policies.seeding import Streams, fingerprint, global_generators, preserving
from gtd_lpd.policies.tensors import explaining_arrays
from gtd_lpd.rollout.lanes import SameStepReset
from gtd_lpd.rollout.scaling import holding_reward_scale, may_normalise_observations
from gtd_lpd.rollout.shards import Advance, Shard
from gtd_lpd.rollout.single import EpisodeSchedule, ShardSchedule, Step, collect_single
from gtd_lpd.rollout.sources import EnvSource
from gtd_lpd.rollout.vector import FirstEpisodes, RoundRobin, collect_vector
from gtd_lpd.rollout.wrappers import InfoMasks, borrowing, find_masks, own_generators


class OwnDraws(Exception):
    """The policy draws random numbers itself, so in a batch they are not tied to an episode."""


class Job:
    """Chooses how to step, and runs shards or numbered episodes.

    It is pickled whole, so a policy that holds the env keeps it.

    Attributes
    ----------
    stepping : str
        How the env is stepped, in words.
    """

    def __init__(self, source: EnvSource, policy: Any, seed: int, *, deterministic: bool) -> None:
        self.source, self.seed = source, seed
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
        self._memoryless = is_memoryless(self.actor)
        if source.is_vector and self.actor.reset is not None:
            self.stop_batching("has a reset method")
        elif source.width > 1 and not self._memoryless:
            self.stop_batching("may have memory", ", or a BatchPolicy if the policy has no memory")
        elif source.width > 1 and self._fails_replay():
            self._memoryless = False
            self.stop_batching("may have memory")

    def _fails_replay(self) -> bool:
        """Guard batching before it starts, since a policy with memory would keep a whole batch."""
        if self.actor.trusted:
            return False
        return order_matters(self.actor, self.source.made_up_observations(REPLAYED))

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

    def run_shards(self, shards: Sequence[Shard], advance: Advance) -> Transitions:
        """Collect consecutive shards."""
        collect = self._shard_singly if self.source.one_at_a_time else self._shard_in_lanes
        parts = [self._collected(partial(collect, shard, advance)) for shard in shards]
        return Transitions.concatenate(parts)

    def run_episodes(self, numbers: range, advance: Advance, *, longest: int) -> Transitions:
        """Collect whole episodes, interrupting any that reaches `longest` steps."""
        if self.source.width > 1:
            return self._collected(partial(self._episodes_in_lanes, numbers, advance))
        return self._collected(partial(self._episodes_singly, numbers, advance, longest))

    def _collected(self, collect: Callable[[], Transitions]) -> Transitions:
        """Collect, and start again if the guess at an undeclared autoreset mode proves wrong."""
        try:
            with keeping_notes(warn=False) as notes, explaining_arrays():
                data = collect()
        except SameStepReset:
            self.source.assume_same_step()
            return self._collected(collect)
        for text in notes:
            note(text)
        return self.source.in_own_rewards(data)

    def _shard_in_lanes(self, shard: Shard, advance: Advance) -> Transitions:
        source, streams = self.source, Streams(self.seed, shard.index)
        schedule = RoundRobin(source.width, shard, source.longest_episode, streams)
        with self.seeding(streams), self._masking(source.open()):
            lanes = source.lanes(streams.integer("reset"))
            return collect_vector(lanes, source.frames, self.actor, self.check, schedule, advance)

    def _episodes_in_lanes(self, numbers: range, advance: Advance) -> Transitions:
        """The env is an id's, which is random only at its reset. A batch shares one reset."""
        source, streams = self.source, Streams(self.seed, numbers.start // self.source.width)
        schedule = FirstEpisodes(source.width, numbers, streams)
        with self.seeding(streams) as generators:
            unused, lanes = fingerprint(generators), source.lanes(streams.integer("reset"))
            data = collect_vector(lanes, source.frames, self.actor, self.check, schedule, advance)
            if fingerprint(generators) != unused:
                raise OwnDraws
        return data

    def _shard_singly(self, shard: Shard, advance: Advance) -> Transitions:
        source, actor, parts = self.source, self.actor, []
        for part in shard.divide(source.single_shard_size):
            streams = Streams(self.seed, part.index)
            schedule = ShardSchedule(part, streams)
            with self.seeding(streams), self._masking(source.single()) as env:
                data, rest = collect_single(
                    env, source.frames, actor, self.check, schedule, advance
                )
                if data.interrupted[-1] and not (self._memoryless or actor.reset):
                    self._finish_episode(rest, data)
            parts.append(data)
        return Transitions.concatenate(parts)

    def _finish_episode(self, rest: Iterator[Step], data: Transitions) -> None:
        """Run a cut episode on, unrecorded: a policy with no `reset` cannot be told of the cut."""
        try:
            ended = any(any(step[-2:]) for step in islice(rest, self.source.longest_episode))
        except Rejected as error:
            raise error.at("an unrecorded step between two shards") from None
        if ended:
            return
        if order_matters(self.actor, self.source.frames.restore(data.obs[:REPLAYED])):
            note(
                f"env is reset every {len(data):,} steps, in the middle of an episode, and the "
                "policy has memory but is not told: give it a reset method"
            )

    def _episodes_singly(self, numbers: range, advance: Advance, longest: int) -> Transitions:
        source, actor = self.source, self.actor
        own = own_generators(source.open(), actor)
        with (
            self.seeding(Streams(self.seed)),
            preserving(list(own.values())),
            self._masking(source.single()) as env,
        ):
            schedule = EpisodeSchedule(numbers, self.seed, self._by_role(own), longest)
            return collect_single(env, source.frames, actor, self.check, schedule, advance)[0]

    def _by_role(self, own: dict[str, Any]) -> list[tuple[int, Any]]:
        """Give each generator a number that is the same whichever policy runs."""
        taken = set(map(id, own.values()))
        found = find_generators({"policy": self.actor, "env": self.source.open()})
        held = [generator for _, generator in found if id(generator) not in taken]
        # Gymnasium's own generator is seeded by the reset.
        named = [pair for pair in own.items() if "._np_random." not in pair[0]]
        named += [*global_generators(), *((f"policy{i}", each) for i, each in enumerate(held))]
        return [(zlib.crc32(name.encode(errors="replace")), each) for name, each in named]

    @contextmanager
    def _masking(self, env: Any) -> Iterator[Any]:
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
