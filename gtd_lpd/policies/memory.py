"""Finding out whether a policy's answers depend on its earlier calls."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import row_blocks
from gtd_lpd.policies.actor import Actor
from gtd_lpd.policies.seeding import Streams, fingerprint, get_state, set_state
from gtd_lpd.policies.snapshot import Snapshot
from gtd_lpd.policies.tensors import is_distribution, without_tensors
from gtd_lpd.policies.writes import may_write

# Observations replayed when nothing that the policy holds has changed. This only has to catch
# state that a snapshot cannot see, and every run pays for it.
_SPOT_CHECK = 64
# Observations replayed at a time. A prime, so that no policy's own period lines up with it.
_BLOCK = 1_999
# The state is looked at after this many separate calls, or fewer if it is so large that the looks
# would cover more than _MAX_LOOKED_AT values.
_LOOKS, _MAX_LOOKED_AT = 8, 5_000


def has_memory(actor: Actor, obs: NDArray[Any], before: Snapshot) -> bool:
    """Replay observations in order and shuffled, and say whether any answer differs.

    If there is any sign that the policy writes to its state, all of `obs` is replayed from the
    state `before` its first call, since memory may matter only rarely. A counter or a cache changes
    no answer, and so is no memory. The policy is left as it is now.
    """
    after = before.again()
    changed = not (before.restorable and before.equals(after))
    try:
        with Streams(0).seeding(policy=actor) as generators, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not (changed or may_write(before.objects) or _seen_to_write(actor, obs, before)):
                obs = obs[:_SPOT_CHECK]
            return _order_matters(actor, obs, before, generators)
    except Exception:  # the policy cannot cope with this order
        return changed
    finally:
        after.restore()


def _seen_to_write(actor: Actor, obs: NDArray[Any], before: Snapshot) -> bool:
    """Look again after a few calls, since a small state is often at its first value by chance."""
    looks = min(_LOOKS, _MAX_LOOKED_AT // before.size)
    for point in actor.layout.points(np.random.default_rng(0).choice(obs, looks)):
        _answer(actor, point)
        if before.changed():
            return True
    return False


def _order_matters(
    actor: Actor, obs: NDArray[Any], before: Snapshot, generators: list[Any]
) -> bool:
    """Repeating a generator's draws is slow, so do it only once the policy is seen to use it."""
    used = np.zeros(len(generators), bool)
    while True:
        before.restore()
        start, repeated = fingerprint(generators), list(compress(generators, used))
        if all(_agrees(actor, obs[rows], repeated) for rows in row_blocks(len(obs), _BLOCK)):
            return False
        moved = np.array([a != b for a, b in zip(start, fingerprint(generators), strict=True)])
        if not (moved & ~used).any():
            return True
        used |= moved


def _agrees(actor: Actor, obs: NDArray[Any], generators: list[Any]) -> bool:
    """Whether each observation gets the same answer in two orders, given the same draws."""
    states, answers = [], []
    for point in actor.layout.points(obs.copy()):
        states.append([get_state(generator) for generator in generators])
        answers.append(_answer(actor, point))
    end = [get_state(generator) for generator in generators]
    points = list(actor.layout.points(obs.copy()))
    for row in np.random.default_rng(0).permutation(len(obs)).tolist():
        for generator, state in zip(generators, states[row], strict=True):
            set_state(generator, state)
        if _answer(actor, points[row]) != answers[row]:
            return False
    for generator, state in zip(generators, end, strict=True):
        set_state(generator, state)
    return True


def _answer(actor: Actor, point: Any) -> Any:
    actor.restart([0])  # the state that a recurrent model hands back is kept apart for it
    return _plain(without_tensors(actor.one(point)))


def _plain(answer: Any) -> Any:
    """Copy an answer into values that == can compare."""
    if isinstance(answer, int | float | str):
        return answer
    if is_distribution(answer):
        names = [name for name in answer.arg_constraints if name in vars(answer)]
        # One that is made of others has no parameters of its own.
        return _plain(without_tensors([vars(answer)[name] for name in names] or answer.sample()))
    if isinstance(answer, Mapping):
        return {key: _plain(part) for key, part in answer.items()}
    if isinstance(answer, tuple | list):
        return [_plain(part) for part in answer]
    return np.asarray(answer).tolist()
