"""Everything needed to run any shard of a run, here or in a worker."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gymnasium.vector import VectorEnv

from gtd_lpd.data import Transitions
from gtd_lpd.policies.actions import ActionCheck
from gtd_lpd.policies.actor import Actor
from gtd_lpd.policies.seeding import Streams
from gtd_lpd.rollout.shards import Shard
from gtd_lpd.rollout.stepping.single import collect_single
from gtd_lpd.rollout.stepping.sources import EnvSource
from gtd_lpd.rollout.stepping.vector import collect_vector


@dataclass(frozen=True)
class Job:
    """An env, a policy and a seed. Pickled whole, so a policy that holds the env keeps it."""

    source: EnvSource
    actor: Actor
    check: ActionCheck
    seed: int

    def run(self, shards: Sequence[Shard], advance: Callable[[int], object]) -> Transitions:
        """Collect consecutive shards, telling `advance` of the steps done."""
        return Transitions.concatenate([self._run(shard, advance) for shard in shards])

    def _run(self, shard: Shard, advance: Callable[[int], object]) -> Transitions:
        env, streams = self.source.open(), Streams(self.seed, shard.index)
        arguments = (env, self.actor, self.check, shard, streams, advance)
        with streams.seeding(policy=self.actor, env=env):
            if isinstance(env, VectorEnv):
                return collect_vector(*arguments, time_limit=self.source.time_limit)
            return collect_single(*arguments)
