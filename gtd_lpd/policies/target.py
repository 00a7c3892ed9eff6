"""The policy to evaluate when another one made the data, and how it sees the logged actions."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gtd_lpd.data import Layout, Transitions
from gtd_lpd.data.action_terms import ActionTerms
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.description import MAX_ACTIONS, Census
from gtd_lpd.data.transitions import census_of, check_has_actions
from gtd_lpd.policies.action_code import ActionCode
from gtd_lpd.policies.actions import Actions
from gtd_lpd.policies.adapt import as_actor
from gtd_lpd.policies.files import opened
from gtd_lpd.policies.kinds import check_policy
from gtd_lpd.policies.networks.advice import UnclearOutputError
from gtd_lpd.policies.probabilities import action_probabilities, discrete_actions, probabilities_of
from gtd_lpd.policies.sampling import logged_actions, sample_actions

# Of a random policy in each state. The noise in their mean weakens fitted advantages by a
# sixteenth, if the policy is as random as the log.
_DRAWS = 16
_CODE_SCALE = 0.3  # advantages are small beside values, and a network's outputs are all of a size
_PROBE = 1000  # observations on which a policy shows what kind of actions it gives
_DOSE_LEVELS = 8  # logged whole numbers with this many values may be amounts, not categories
CHUNK_ENTRIES = 4_000_000  # of probabilities, held densely at once
# A log may lack some of a few numbered actions. If it lacks most of many, or any of some that are
# numbered from far above 0, they are ids.
_FEW_ACTIONS, _LACKING = 10, 0.5


@dataclass(frozen=True, eq=False)
class Target:
    """A policy that is asked about recorded observations."""

    policy: Any
    layout: Layout
    code: ActionCode
    deterministic: bool

    @classmethod
    def of(cls, policy: Any, data: Transitions, deterministic: bool) -> Target:
        """Find the actions that the log and the policy have between them."""
        check_policy(policy)
        policy = opened(policy)
        check_has_actions(data)
        actions, logged, census = data.action_layout, data.actions, census_of(data)
        check_not_by_row(policy, data, census)
        if census.n_steps > len(data):
            logged = np.concatenate([logged, census.action_range.reshape(2, *actions.shape)])

        def drawn() -> NDArray[Any]:
            obs = data.obs[:: len(data) // _PROBE + 1]
            return sample_actions(policy, obs, data.layout, actions, deterministic=deterministic)

        known, discrete = np.isfinite(actions.high).all(), looks_discrete(data)
        if discrete and not known and len(np.unique(logged)) >= _DOSE_LEVELS:
            with suppress(ValueError):  # `action_range` says what is wrong
                discrete = not (drawn() % 1).any()
        if discrete and (ids := action_ids(policy, data, census, deterministic)):
            code = replace(ActionCode.discrete(actions, 0, len(ids)), ids=tuple(ids))
        elif discrete:
            span = action_range(policy, data, deterministic=deterministic)
            code = ActionCode.discrete(actions, *span)
        else:
            code = ActionCode.spanning(actions, np.concatenate([logged, drawn()]))
        return cls(policy, data.layout, code, deterministic)

    recorded = property(lambda self: hasattr(self, "columns"))

    def __getattr__(self, name):
        if name == "varies":
            return False
        raise AttributeError(name)

    @property
    def actions(self) -> Actions:
        """What the policy may answer."""
        code = self.code
        if code.ids:
            return Actions.listed(code.ids)
        if code.n_actions and len(code.counts) == 1:
            return discrete_actions(code.layout, int(code.low[0]), code.n_actions)
        return Actions.of(logged_actions(code.layout))

    def ask(self, chain: Chain) -> ActionTerms:
        """Return how the policy sees the logged actions. It is not told of any clock."""
        if chain.untimed is not chain:
            return self.ask(chain.untimed).for_clock(chain)
        data, (target, states) = chain.data, self.asked_at(chain)
        if not target.code.n_actions:
            return ActionTerms(target.centred_codes(states[: len(data)], data.actions))
        terminal = np.zeros(len(chain.states), bool)
        terminal[chain.successor[data.terminated]] = True
        taken = target.code.one_hot(data.actions)
        found = ActionTerms(taken, target.probabilities(states, terminal))
        if data.behavior_prob is None:
            return found
        return replace(found, ratio=found.chosen / data.behavior_prob, logged_ratios=True)

    def asked_at(self, chain: Chain) -> tuple[Target, NDArray[Any]]:
        """Return whom to ask about a chain's states, and what to call them."""
        return self, chain.states

    def probabilities(
        self, packed: NDArray[Any], unused: NDArray[np.bool_] | None = None
    ) -> sp.csr_array:
        """Return the (n, n_actions) probabilities. Those of `unused` rows do not matter."""
        code = self.code
        if len(code.counts) > 1:
            draws = self.draws(packed, unused)
            return sp.csr_array(sum(map(code.one_hot, draws)) / len(draws))
        size, parts = max(CHUNK_ENTRIES // code.n_actions, 1), []
        for first in range(0, len(packed), size):
            obs, skipped = packed[first:][:size], None if unused is None else unused[first:][:size]
            rows = probabilities_of(
                self.policy, obs, self.layout, self.actions, self.deterministic, skipped
            )
            parts.append(sp.csr_array(rows))
        return sp.vstack(parts, format="csr")

    def centred_codes(self, packed: NDArray[Any], actions: NDArray[Any]) -> sp.csr_array:
        """Return the codes of actions that are not Discrete, less the policy's mean code."""
        draws = self.draws(packed)
        centres = np.mean(draws, axis=0).reshape(len(packed), -1)
        mean = sum(self.code.around(draw, centres) for draw in draws) / len(draws)
        return sp.csr_array(_CODE_SCALE * (self.code.around(actions, centres) - mean))

    def draws(self, packed: NDArray[Any], unused: Any = None) -> list[NDArray[Any]]:
        """Return the policy's actions for these observations: once, or if it is random, often."""

        def draw(seed: int) -> NDArray[Any]:
            layouts = self.layout, self.code.layout
            return sample_actions(
                self.policy,
                packed,
                *layouts,
                deterministic=self.deterministic,
                seed=seed,
                unused=unused,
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


def action_ids(policy: Any, data: Transitions, census: Census, deterministic: bool) -> list[int]:
    """Return the logged actions if they are ids with gaps, and the policy keeps to them."""
    if np.isfinite(data.action_layout.high).all() or census.actions is None:
        return []
    ids = sorted(action for (action,) in census.actions)
    low, high = min(ids[0], 0), ids[-1]
    share = _LACKING if ids[0] < _FEW_ACTIONS else 1
    gaps = len(ids) < share * (high - ids[0] + 1) or high - low >= MAX_ACTIONS
    if high - low < _FEW_ACTIONS or not gaps:
        return []
    try:
        for obs in _asked(data, len(ids)):
            probabilities_of(policy, obs, data.layout, Actions.listed(ids), deterministic)
    except ValueError as error:
        if high - low >= MAX_ACTIONS or isinstance(error, UnclearOutputError):
            raise
        return []
    return ids


def _asked(data: Transitions, width: int) -> list[NDArray[Any]]:
    """Return all the observations that a target is asked about, in chunks."""
    ends = data.truncated.copy()
    ends[-1] = True
    obs = np.concatenate([data.obs, data.next_obs[ends & ~data.terminated]])
    size = max(CHUNK_ENTRIES // width, 1)
    return np.split(obs, range(size, len(obs), size))


def check_not_by_row(policy: Any, data: Transitions, census: Census) -> None:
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


def action_range(policy: Any, data: Transitions, *, deterministic: bool) -> tuple[int, int]:
    """Return the first action and the number of actions, for a Discrete action space."""
    layout = data.action_layout
    if np.isfinite(layout.high).all():
        return int(layout.low[0]), int(layout.high[0] - layout.low[0]) + 1
    low, high = map(int, census_of(data).action_range[:, 0])
    start = min(low, 0)
    if (span := high - start + 1) > MAX_ACTIONS:
        raise ValueError(f"the logged actions span {span:,}, over the limit of {MAX_ACTIONS:,}")
    if isinstance(policy, str):
        return low, high - low + 1
    # The target may use actions that the log never does.
    width, lowest = 0, MAX_ACTIONS
    for part in _asked(data, span):
        wanted = action_probabilities(
            policy, part, data.layout, action_start=start, deterministic=deterministic
        )
        width, lowest = max(width, wanted.shape[1]), min(lowest, int(wanted.any(axis=0).argmax()))
    actor = as_actor(
        policy, data.layout, Actions.numbered(start, None), deterministic=deterministic
    )
    space = getattr(policy, "action_space", None)
    if actor.numbers_actions and not hasattr(space, "n"):
        first = min(low, start + lowest)
        return first, max(high + 1, start + width) - first
    if not actor.numbers_actions and low > 0 and width in (high, high - low + 1):
        # Numbered from 0, the columns would not reach the last logged action.
        return high - width + 1, width
    return start, max(span, width)
