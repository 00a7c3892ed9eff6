"""What else might have happened in a run: other actions of the policy, and other start states."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

import numpy as np
from gymnasium.vector import AsyncVectorEnv

from gtd_lpd._arrays import Array, Vector, row_blocks
from gtd_lpd.data import Transitions
from gtd_lpd.policies.actor import BatchActor
from gtd_lpd.policies.answers import check_probabilities, draw_many
from gtd_lpd.policies.generators import held_by, package
from gtd_lpd.policies.memory import order_matters
from gtd_lpd.policies.seeding import Streams
from gtd_lpd.rollout.dispatch import is_opaque
from gtd_lpd.rollout.job import Job
from gtd_lpd.rollout.record import first_observation, pack_observations, storage_dtype
from gtd_lpd.rollout.wrappers import all_layers, layers

_PROBE = 256  # observations; a policy that draws on fewer steps than one in these has little luck
_FEW_ACTIONS = 16  # each of which can be valued in every state
_CALL_ENTRIES = 1 << 16  # in one call of the policy, so that a network's activations stay small
_PROBABILITY_ERROR = 1e-3  # relative; a float32 network rounds differently in another batch
# The beginnings of the names of wrappers on which a reset leaves a trace.
_TRACING = ("Record", "VecVideo", "Human", "RenderCollection", "DataCollector")
_PATIENCE = 10.0  # seconds that further resets may take, however quick the run was
_SIMULATORS = {"gymnasium", "gtd_lpd_envs"}


@dataclass(frozen=True)
class Asker:
    """Asks a job's policy about states that it has met. Each `part` of a run has its own draws."""

    job: Job
    part: int = 0

    @property
    def lists_probabilities(self) -> bool:
        """Whether the policy's mean is best found from its `probabilities`, and not by drawing."""
        return self.job.actor.stochastic and (self.job.check.count or 0) <= _FEW_ACTIONS

    def is_random(self, data: Transitions) -> bool:
        """Whether the policy draws its actions, and does so now as it did in these steps."""
        job, actor = self.job, self.job.actor
        if actor.certain or actor.takes_masks or not job.memoryless or job.source.frames.shrinks:
            return False
        some = data[:: len(data) // _PROBE + 1]
        try:
            if some.behavior_prob is not None:
                rows = self.probabilities(some.obs)
                chosen = rows[np.arange(len(some)), some.actions - job.check.start]
                same = np.allclose(chosen, some.behavior_prob, rtol=_PROBABILITY_ERROR, atol=0)
                return same and bool((chosen < 1).any())
            first, second = self.actions(some.obs), self.actions(some.obs, draw=1)
        except Exception:  # as a recurrent model does, outside an episode
            return False
        # A batch policy is taken at its word, but would answer for the env as that is now.
        if np.array_equal(first, second) or (isinstance(actor, BatchActor) and job.reads_env):
            return False
        return not order_matters(actor, some.obs)

    def probabilities(self, obs: Array) -> Vector:
        """Return a row for each observation, if the policy gives them."""
        return self._answers(obs, 0)

    def actions(self, obs: Array, draw: int = 0) -> Array:
        """Return an action for each observation, by draws that are new for each `draw`."""
        answers, streams = self._answers(obs, draw), self._streams(draw)
        if not self.job.actor.stochastic:
            return answers
        uniforms = streams.generator("actions").random(len(obs))
        return draw_many(answers, uniforms)[0] + self.job.check.start

    def _streams(self, draw: int) -> Streams:
        return Streams(Streams(self.job.seed, self.part).integer("again"), draw)

    def _answers(self, obs: Array, draw: int) -> Array:
        job, parts = self.job, []
        with job.seeding(self._streams(draw)):
            for rows in row_blocks(len(obs), _CALL_ENTRIES // job.actor.layout.size + 1):
                answers, n = job.actor.many(obs[rows].copy(), None), len(obs[rows])
                parts.append(
                    check_probabilities(answers, n, job.check.count)
                    if job.actor.stochastic
                    else job.check.many(answers, n)
                )
        return np.concatenate(parts)


@dataclass
class Resets:
    """Start states from further resets of a job's env, made as they are needed.

    Attributes
    ----------
    seeded
        Whether each reset has a seed, as those of the run had.
    trouble
        Why no more are made, if that is so.
    """

    job: Job
    seeded: bool
    trouble: str = ""
    _starts: list[Array] = field(default_factory=list)
    _seconds: float = 0.0

    def __len__(self) -> int:
        return sum(map(len, self._starts))

    @property
    def are_harmless(self) -> bool:
        """Whether the env is plainly a simulator on which a reset leaves no trace.

        One that was made for this run is taken to be, unless it shows otherwise.
        """
        env, is_own = self.job.source.open(), self.job.source.is_own
        stack = all_layers(env)
        names = " ".join(type(layer).__name__ for layer in stack)
        if hidden := isinstance(env.unwrapped, AsyncVectorEnv):
            names += " " + " ".join(env.unwrapped.call("__str__")).replace("<", " ")
        if any(name.startswith(_TRACING) for name in names.split()):
            return False
        if any(getattr(layer, "render_mode", None) == "human" for layer in layers(env)):
            return False
        if all(package(type(layer)) in _SIMULATORS for layer in stack):
            return is_own or not hidden
        return is_own and not any(map(_is_connection, held_by(env, [self.job.actor])))

    def up_to(self, count: int) -> Array:
        """Return all the starts so far, after making as many more as fit within this count.

        The run is sound without them, so if they fail or take too long, no more are made.
        """
        env, began = self.job.source.open(), time.monotonic()
        width = env.num_envs if self.job.source.is_vector else 1
        deadline = began + max(began - self.job.began - 2 * self._seconds, _PATIENCE)
        streams = Streams(Streams(self.job.seed).integer("further"), len(self))
        first = streams.integer("reset")
        with self.job.seeding(streams):
            for done in range(0, 0 if self.trouble else count - len(self) - width + 1, width):
                try:
                    self._starts.append(self._reset(first + done, again=done > 0))
                except Exception as error:
                    self.trouble = f"the env raised {type(error).__name__}: {error}"
                if time.monotonic() > deadline:
                    self.trouble = "they took longer than the run itself"
                if self.trouble:
                    break
        self._seconds += time.monotonic() - began
        self._starts = [np.concatenate(self._starts)] if self._starts else []
        return self._starts[0] if self._starts else np.zeros(0)

    def _reset(self, seed: int, *, again: bool) -> Array:
        source, env = self.job.source, self.job.source.open()
        if source.is_vector:
            packed = source.lanes(seed).obs
        else:
            answer = env.reset() if again and not self.seeded else env.reset(seed=seed)
            packed = pack_observations(source.layout, [first_observation(answer)])
        return np.array(source.frames.keep(packed.astype(storage_dtype(source.layout, packed))))


def _is_connection(thing: object) -> bool:
    """Whether this may lead out of the process. An iterator does not."""
    return is_opaque(thing) and (hasattr(thing, "close") or not hasattr(thing, "__next__"))
