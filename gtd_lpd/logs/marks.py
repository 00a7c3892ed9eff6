"""The marks that a faulty recording loop leaves on transitions.

Each check compares the steps at episodes' ends with the log's ordinary steps, so none depends on
units. The texts hold no counts, so that one finding is told once however the data are cut.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd.data.continuity import Mask, fingerprints, jumps
from gtd_lpd.data.transitions import Transitions

RESET_ROWS = (
    "episodes begin with a step that looks like a reset, from the last episode's final "
    "observation. A Gymnasium vector env's default autoreset takes such a step, and it makes the "
    "start value wrong: delete the row that follows each terminated or truncated one"
)
RESET_OBS = (
    "at time limits, next_obs looks like a new episode's first observation, as autoreset leaves "
    "it, so values there continue from the wrong state. Record the final observation (final_obs "
    "or terminal_observation in the env's info), or leave next_obs out"
)
HELD_FLAG = (
    "terminated is set on several steps in a row, as if it marked being at a goal, and each of "
    "them counts as an episode. Delete the rows after an episode's first flag or, if the episode "
    "goes on there, clear the flags"
)
PADDING = (
    "some rows look like padding or the unfilled end of a buffer: they repeat one observation, and "
    "do not join the steps around them. They count as steps, so delete them"
)
OPENING_ROWS = (
    "every episode begins with action 0 and reward 0, though the same observations get other "
    "actions later. If those are fillers, and a row holds the action and the reward that led to "
    "its observation, name the columns as prev_action and prev_reward with the columns option"
)
MARKS = (RESET_ROWS, RESET_OBS, HELD_FLAG, PADDING, OPENING_ROWS)

# A fault of the loop shows at every episode, so the start of a long log is enough.
_MAX_STEPS = 100_000
_MAX_CELLS = 4_000_000
_NEARLY_ALL = 0.9  # leaves room for the episodes that a recording starts or stops in
_ENOUGH = 20  # ordinary steps to compare with
_RARE = 0.01  # the share of ordinary steps that count as large
_CHANCE = 1e-5  # of a false alarm on one log
_FILLER_CHANCE = 1e-3  # the same, among the few logs whose first steps are all zeros
_NOTICEABLE = 0.15  # a smaller share of odd steps is no fault of the loop, however significant
# A column carries over if its correlation across the step passes both of these.
_CORRELATED, _STANDARD_ERRORS = 0.5, 4
_ROUNDING = 1e-6  # of a column's range
_TIE = 0.01  # of a typical move's squared size; keeps rounding from ranking equal moves
_TOO_LONG = 3  # times the longest other episode
_LONG_EPISODE = 5  # steps; beside shorter ones, many of one step are natural


def find_marks(data: Transitions) -> list[str]:
    """Return a warning for each fault that the data show."""
    steps = _States(data[: max(min(_MAX_STEPS, _MAX_CELLS // data.layout.size), 1)])
    # Steps that have a label of their own are an episode, however odd it looks.
    labelled = bool(data._account and data._account.labelled)
    found = {RESET_OBS: _reset_obs(steps), PADDING: _padding(steps, labelled)}
    found |= {HELD_FLAG: not labelled and _held_flag(steps), OPENING_ROWS: _opening_rows(steps)}
    found[RESET_ROWS] = not found[RESET_OBS] and _reset_rows(steps)
    return [text for text in MARKS if found[text]]


class _States:
    """Transitions, with a number for each state."""

    def __init__(self, data: Transitions) -> None:
        self.data, self.first, self.last = data, data.first, data.terminated | data.truncated
        self.obs, self.next_obs = (flat(x).astype(np.float64) for x in (data.obs, data.next_obs))
        self.state, self.next_state = fingerprints(self.obs), fingerprints(self.next_obs)

    def moves(self, to: NDArray[Any]) -> NDArray[Any]:
        """Return the change from each obs, as a share of each column's range."""
        extent = np.ptp(np.concatenate([self.obs, to]), axis=0)
        return np.asarray((to - self.obs)[:, extent > 0] / extent[extent > 0])

    def are_resets(self, rows: Mask, ordinary: Mask) -> bool:
        """Say whether the rows lead where the dynamics would not, and forget where they were."""
        if ordinary.sum() < _ENOUGH or _remembers(self.obs[rows], self.next_obs[rows]):
            return False
        pairs = self.state * np.uint64(3) + self.next_state
        seen, counts = np.unique(pairs[ordinary], return_counts=True)
        unseen_by_chance = max((counts == 1).sum() / counts.sum(), _RARE)  # Good and Turing
        if _too_many(~np.isin(pairs[rows], seen), unseen_by_chance):
            return True
        moves = self.moves(self.next_obs)
        return _too_many(_large(moves - moves[ordinary].mean(axis=0), ordinary)[rows], _RARE)


def _reset_obs(s: _States) -> bool:
    cut = s.data.truncated & ~s.data.terminated & ~s.data.interrupted
    cut[-1] = False
    # A continuing task that was cut in pieces also goes on from there, but by an ordinary step.
    return _mostly(np.isin(s.next_state[cut], s.state[s.first])) and s.are_resets(cut, ~s.last)


def _reset_rows(s: _States) -> bool:
    data, rewards = s.data, s.data.rewards
    ended = s.last & ~data.interrupted
    rows = np.append(False, ended[:-1])
    if not rows.any() or ended[rows].any() or np.ptp(rewards[rows]) > 0:
        return False
    if _mostly(s.state[rows] == s.state[0]):
        return False  # These start where the first episode did.
    continued = _mostly(s.state[rows] == np.roll(s.next_state, 1)[rows])
    # Were a terminal state also the log's first, next_obs would only be a placeholder.
    from_finals = _mostly(np.isin(s.state[rows], s.next_state[ended]))
    from_finals &= s.state[0] not in s.next_state[data.terminated]
    # Without next_obs the final states are unknown, but the log's first step is a real one.
    own_reward = _mostly(rewards[~rows] != rewards[rows][0]) and rewards[0] != rewards[rows][0]
    # A reset pays exactly 0, which shows even where it moves like any other step.
    unpaid = rewards[rows][0] == 0 != rewards[0] and (continued or own_reward)
    if unpaid and _too_many(rows[rows], max(np.mean(rewards[~rows] == 0), _RARE)):
        return True
    return (from_finals or own_reward) and s.are_resets(rows, ~rows & ~s.last)


def _opening_rows(s: _States) -> bool:
    data, account = s.data, s.data._account
    if not (account and data.action_layout.size) or "next_obs" in account.columns:
        return False
    idle = ~flat(data.actions).any(axis=1) & (data.rewards == 0)
    later = ~s.first & np.isin(s.state, s.state[s.first])
    if (
        not idle[s.first].all()
        or min(later.sum(), s.first.sum()) < _ENOUGH
        or any(data.action_layout.labels)
    ):
        return False
    # Each first step is set against the later ones in its own state.
    states, place = np.unique(s.state[later], return_inverse=True)
    shares = (np.bincount(place, ~flat(data.actions)[later].any(axis=1)) + 1) / (
        np.bincount(place) + 1
    )
    known = s.state[s.first][np.isin(s.state[s.first], states)]
    return bool(np.prod(shares[np.searchsorted(states, known)]) < _FILLER_CHANCE)


def _held_flag(s: _States) -> bool:
    data = s.data
    repeats = data.terminated & np.append(False, (data.terminated & ~data.truncated)[:-1])
    arrivals = data.terminated & ~s.first
    if not arrivals.any() or repeats.sum() < max(_NEARLY_ALL * arrivals.sum(), _LONG_EPISODE):
        return False
    if not _mostly(~np.isin(s.state[repeats], s.state[s.first & ~s.last])):
        return False
    if (s.state != s.next_state)[arrivals].any():
        return _mostly((s.state == np.roll(s.next_state, 1))[repeats])
    # The log has no next_obs, so see whether the following row is an ordinary step away.
    if (~s.last).sum() < _LONG_EPISODE * arrivals.sum():
        return False
    return _mostly(~_large(s.moves(np.roll(s.obs, -1, axis=0)), ~s.last)[np.roll(repeats, -1)])


def _padding(s: _States, labelled: bool) -> bool:
    breaks = jumps(s.obs, s.next_obs, ~s.last)
    # Stretches of rows that follow one another, and those in which nothing moves or ends.
    heads = np.flatnonzero(s.first | np.roll(breaks, 1))
    tails, moving = np.append(heads[1:], len(breaks)) - 1, s.state != s.next_state
    idle = ~np.logical_or.reduceat(moving, heads) & (s.data.interrupted | ~s.last)[tails]
    if not (
        idle.any() and moving.any() and _mostly(s.state[heads[idle]] == s.state[heads[idle][-1]])
    ):
        return False
    if breaks.any():
        return _mostly((idle | np.roll(idle, -1))[breaks[tails]])
    # A patient who stays well is paid for it, in a state that others are in too.
    if labelled or (
        s.data.rewards[heads[idle]].all() and s.state[heads[idle][-1]] in s.state[moving]
    ):
        return False
    # A real episode may stand still too, but not where no other step does, nor for so long.
    lengths = tails - heads + 1
    alone = lengths[idle].sum() == (~moving).sum() >= _LONG_EPISODE
    return bool(alone or lengths[idle].max() > _TOO_LONG * lengths[~idle].max())


def _large(moves: NDArray[Any], ordinary: Mask) -> Mask:
    """Mark the moves that are larger than all but a few ordinary ones."""
    scale = np.sqrt((moves[ordinary] ** 2).mean(axis=0))
    sizes = ((moves / np.maximum(scale, _ROUNDING)) ** 2).sum(axis=1)
    return np.asarray(sizes > np.quantile(sizes[ordinary], 1 - _RARE) + _TIE)


def _mostly(mask: Mask) -> bool:
    return bool(mask.size and mask.mean() >= _NEARLY_ALL)


def _too_many(hits: Mask, chance: float) -> bool:
    from scipy.special import bdtrc

    return bool(
        hits.mean() >= _NOTICEABLE and bdtrc(hits.sum() - 1, hits.size, min(chance, 1)) < _CHANCE
    )


def _remembers(before: NDArray[Any], after: NDArray[Any]) -> bool:
    """Say whether any column carries over, as it would not in a reset."""
    varies = (np.ptp(before, axis=0) > 0) & (np.ptp(after, axis=0) > 0)
    x, y = ((v - v.mean(axis=0))[:, varies] / np.ptp(v, axis=0)[varies] for v in (before, after))
    correlation = (x * y).mean(axis=0) / (x.std(axis=0) * y.std(axis=0))
    return bool((correlation > max(_CORRELATED, _STANDARD_ERRORS / np.sqrt(len(x)))).any())
