"""The policy to evaluate when another one made the data, and the actions that the two have."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd._arrays import row_blocks
from gtd_lpd.data import Layout, Transitions
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.description import MAX_ACTIONS, Census
from gtd_lpd.data.transitions import as_sample, census_of, check_has_actions
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.adapt import as_actor
from gtd_lpd.policies.asking import probabilities_of, sample_actions
from gtd_lpd.policies.columns import STEP_NUMBERS, action_keys, by_state, by_step
from gtd_lpd.policies.files import opened
from gtd_lpd.policies.kinds import ColumnPolicy, check_policy
from gtd_lpd.policies.networks.advice import UnclearOutputError

# Of a random policy in each state. The noise in their mean weakens fitted advantages by a
# sixteenth, if the policy is as random as the log.
_DRAWS = 16
_CODE_SCALE = 0.3  # advantages are small beside values, and a network's outputs are all of a size
_PROBE = 1000  # observations on which a policy shows what kind of actions it gives
_DOSE_LEVELS = 8  # logged whole numbers with this many values may be amounts, not categories
_CHUNK_ENTRIES = 4_000_000  # of probabilities, held densely at once
# A log may lack some of a few numbered actions. If it lacks most of many, or any of some that are
# numbered from far above 0, they are ids.
_FEW_ACTIONS, _LACKING = 10, 0.5


@dataclass(frozen=True, eq=False)
class Target:
    """A policy that is asked about recorded observations.

    Attributes
    ----------
    policy
        Answers for any observation. For a `ColumnPolicy`, it copies the nearest logged state.
    by_step
        For a `ColumnPolicy`: given some steps, it returns the policy of their numbers.
    varies : bool
        Whether its columns differ between equal observations, so that it knows more than they show.
    """

    policy: Any
    layout: Layout
    space: ActionSpace
    deterministic: bool
    by_step: Callable[[Transitions], Any] | None = None
    varies: bool = False

    @classmethod
    def of(cls, policy: Any, data: Transitions, deterministic: bool) -> Target:
        """Return the target for a policy of any kind."""
        check_policy(policy)
        check_has_actions(data)
        if isinstance(policy, ColumnPolicy):
            return cls._of_columns(policy, data, deterministic)
        policy = opened(policy)
        return cls(policy, data.layout, _infer_space(policy, data, deterministic), deterministic)

    @classmethod
    def _of_columns(cls, policy: ColumnPolicy, data: Transitions, deterministic: bool) -> Target:
        keys = action_keys(policy, data) if looks_discrete(data) else None
        reading, steps = partial(by_step, policy, keys=keys), np.arange(len(data))
        numbered = replace(data, obs=steps, next_obs=steps, layout=STEP_NUMBERS)
        own = cls.of(reading(data), as_sample(numbered, census_of(data)), True)
        answers = own.probabilities(steps) if own.space.numbered else own.draws(steps)[0]
        anywhere, varies = by_state(answers, data, own.space)
        return cls(anywhere, data.layout, own.space, deterministic, reading, varies)

    @property
    def recorded(self) -> bool:
        """Whether its actions are known only at logged steps."""
        return self.by_step is not None

    def ask(self, chain: Chain) -> ActionTerms:
        """Return how the policy sees the logged actions. It is not told of any clock."""
        if chain.untimed is not chain:
            return self.ask(chain.untimed).for_clock(chain)
        data, n = chain.data, len(chain)
        if not self.space.n_actions:
            target, steps = self._at_steps(data)
            return ActionTerms(target.centred_codes(steps, data.actions))
        taken, terminal = self.space.one_hot(data.actions), np.zeros(len(chain.states), bool)
        terminal[chain.successor[data.terminated]] = True
        if self.recorded:
            # A final observation has no step of its own, so the nearest logged state answers.
            target, steps = self._at_steps(data)
            parts = target.probabilities(steps), self.probabilities(chain.states[n:], terminal[n:])
            found = ActionTerms(taken, sp.vstack(parts, format="csr"))
        else:
            found = ActionTerms(taken, self.probabilities(chain.states, terminal))
        if data.behavior_prob is None:
            return found
        return replace(found, ratio=found.chosen / data.behavior_prob, logged_ratios=True)

    def _at_steps(self, data: Transitions) -> tuple[Target, NDArray[Any]]:
        """Return whom to ask about logged steps, and what to call them."""
        if self.by_step is None:
            return self, data.obs
        return Target(self.by_step(data), STEP_NUMBERS, self.space, True), np.arange(len(data))

    def probabilities(
        self, packed: NDArray[Any], unused: NDArray[np.bool_] | None = None
    ) -> sp.csr_array:
        """Return the (n, n_actions) probabilities. Those of `unused` rows do not matter."""
        space = self.space
        if not space.numbered:
            draws = self.draws(packed, unused)
            return sp.csr_array(sum(map(space.one_hot, draws)) / len(draws))
        parts = []
        for block in _blocks(len(packed), space.n_actions):
            skipped = None if unused is None else unused[block]
            rows = probabilities_of(
                self.policy, packed[block], self.layout, space, self.deterministic, skipped
            )
            parts.append(sp.csr_array(rows))
        return sp.vstack(parts, format="csr")

    def centred_codes(self, packed: NDArray[Any], actions: NDArray[Any]) -> sp.csr_array:
        """Return the codes of actions that are not Discrete, less the policy's mean code."""
        draws = self.draws(packed)
        centres = np.mean(draws, axis=0).reshape(len(packed), -1)
        mean = sum(self.space.around(draw, centres) for draw in draws) / len(draws)
        return sp.csr_array(_CODE_SCALE * (self.space.around(actions, centres) - mean))

    def draws(
        self, packed: NDArray[Any], unused: NDArray[np.bool_] | None = None
    ) -> list[NDArray[Any]]:
        """Return the policy's actions for these observations: once, or if it is random, often."""

        def draw(seed: int) -> NDArray[Any]:
            return sample_actions(
                self.policy, packed, self.layout, self.space, self.deterministic, unused, seed=seed
            )

        first, second = draw(0), draw(1)
        if np.array_equal(first, second):
            return [first]
        return [first, second, *map(draw, range(2, _DRAWS))]


def looks_discrete(data: Transitions) -> bool:
    """Whether the logged actions could be those of a Discrete space."""
    layout = data.action_layout
    whole = layout.size == 1 and not (data.actions % 1).any()
    return bool(whole and (layout.discrete[0] or not np.isfinite(layout.high).all()))


def _infer_space(policy: Any, data: Transitions, deterministic: bool) -> ActionSpace:
    """Find the actions that the log and the policy have between them."""
    layout, logged, census = data.action_layout, data.actions, census_of(data)
    _check_not_by_row(policy, data, census)
    if census.n_steps > len(data):
        logged = np.concatenate([logged, census.action_range.reshape(2, *layout.shape)])

    def drawn() -> NDArray[Any]:
        obs = data.obs[:: len(data) // _PROBE + 1]
        return sample_actions(policy, obs, data.layout, ActionSpace.of(layout), deterministic)

    discrete = looks_discrete(data)
    if discrete and np.isfinite(layout.high).all():
        first, last = int(layout.low[0]), int(layout.high[0])
        return ActionSpace.discrete(layout, first, last - first + 1)
    if discrete and len(np.unique(logged)) >= _DOSE_LEVELS:
        with suppress(ValueError):  # it gives probabilities, or `_action_range` says what is wrong
            discrete = not (drawn() % 1).any()
    if not discrete:
        return ActionSpace.spanning(layout, np.concatenate([logged, drawn()]))
    if ids := _action_ids(policy, data, census, deterministic):
        return ActionSpace.listed(layout, ids)
    return ActionSpace.discrete(layout, *_action_range(policy, data, census, deterministic))


def _action_ids(policy: Any, data: Transitions, census: Census, deterministic: bool) -> list[int]:
    """Return the logged actions if they are ids with gaps, and the policy keeps to them."""
    if census.actions is None:
        return []
    ids = sorted(action for (action,) in census.actions)
    low, high = min(ids[0], 0), ids[-1]
    share = _LACKING if ids[0] < _FEW_ACTIONS else 1
    gaps = len(ids) < share * (high - ids[0] + 1) or high - low >= MAX_ACTIONS
    if high - low < _FEW_ACTIONS or not gaps:
        return []
    space = ActionSpace.listed(data.action_layout, ids)
    try:
        for obs in _asked(data, len(ids)):
            probabilities_of(policy, obs, data.layout, space, deterministic)
    except ValueError as error:
        if high - low >= MAX_ACTIONS or isinstance(error, UnclearOutputError):
            raise
        return []
    return ids


def _action_range(
    policy: Any, data: Transitions, census: Census, deterministic: bool
) -> tuple[int, int]:
    """Return the first action and the number of actions, for whole numbers with no known bounds."""
    low, high = map(int, census.action_range[:, 0])
    start = min(low, 0)
    if (span := high - start + 1) > MAX_ACTIONS:
        raise ValueError(f"the logged actions span {span:,}, over the limit of {MAX_ACTIONS:,}")
    if isinstance(policy, str):
        return low, high - low + 1
    # The target may use actions that the log never does.
    space, width, lowest = ActionSpace.discrete(None, start, None), 0, MAX_ACTIONS
    for obs in _asked(data, span):
        wanted = probabilities_of(policy, obs, data.layout, space, deterministic)
        width, lowest = max(width, wanted.shape[1]), min(lowest, int(wanted.any(axis=0).argmax()))
    actor = as_actor(policy, data.layout, space, deterministic=deterministic)
    declared = getattr(policy, "action_space", None)
    if actor.numbers_actions and not hasattr(declared, "n"):
        first = min(low, start + lowest)
        return first, max(high + 1, start + width) - first
    if not actor.numbers_actions and low > 0 and width in (high, high - low + 1):
        # Numbered from 0, the columns would not reach the last logged action.
        return high - width + 1, width
    return start, max(span, width)


def _check_not_by_row(policy: Any, data: Transitions, census: Census) -> None:
    """Refuse a table that has a row for each logged row, and so cannot be one by state."""
    if not isinstance(policy, np.ndarray | list | tuple) or not np.ndim(np.array(policy, object)):
        return
    by_row = 0 <= len(policy) - census.n_steps <= census.episodes.total()
    n_states = float(data.obs.max()) + 1 if data.layout.discrete.all() else 0
    if (
        by_row
        and np.isinf(data.layout.high).any() | any(data.layout.labels)
        and 2 * n_states < len(policy)
    ):
        raise ValueError(
            f"policy is a table of {len(policy):,} rows, as the log is, but a table has a row for "
            "each state. If it is the target's choice at each logged row, add it to the log, and "
            "pass ColumnPolicy with the names of its columns"
        )


def _asked(data: Transitions, width: int) -> list[NDArray[Any]]:
    """Return all the observations that a target is asked about, in chunks."""
    ends = data.truncated.copy()
    ends[-1] = True
    obs = np.concatenate([data.obs, data.next_obs[ends & ~data.terminated]])
    return [obs[block] for block in _blocks(len(obs), width)]


def _blocks(n: int, width: int) -> list[slice]:
    """Cut n rows of probabilities, each of this width, into blocks that can be held densely."""
    return row_blocks(n, max(_CHUNK_ENTRIES // width, 1))
