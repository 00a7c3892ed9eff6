"""The part of a fit that does not depend on the policy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import TypeVar

import numpy as np

from gtd_lpd._progress import stage
from gtd_lpd._threads import one_blas_thread
from gtd_lpd.data import Transitions, episodes
from gtd_lpd.data.chain import Chain, batches
from gtd_lpd.data.episodes import Stream
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.mspbe.fitting.candidates import encoders_for, must_learn
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.moments.build import chunk_size

T = TypeVar("T")

# Squares of rewards beyond these leave the range of floats.
_REWARD_RANGE = (1e-100, 1e100)


@dataclass(frozen=True, eq=False)
class Prepared:
    """The first batch of the steps, with the featurizers to try on it.

    Attributes
    ----------
    size
        The most steps in a batch.
    encoders
        By whether the fit is off-policy. They are fitted, unless they learn from the rewards.
    """

    chain: Chain
    size: int
    encoders: dict[bool, list[Encoder]]

    @classmethod
    def of(cls, plan: Plan, data: Transitions, *, off_policy: Sequence[bool]) -> Prepared:
        """Prepare for these kinds of fit."""
        _check_rewards(data)
        chain, size = next(batches(data, episodes.MAX_BATCH, plan.stationary)), episodes.MAX_BATCH
        found = cache(lambda kind: encoders_for(plan, chain, off_policy=kind))
        # Only the automatic choice depends on the kind.
        encoders = {kind: found(kind and plan.features == "auto") for kind in off_policy}
        fixed = [e for each in encoders.values() for e in each if not must_learn(e.inner)]
        if len(chain) > (least := min((chunk_size(e, data) for e in fixed), default=size)):
            chain, size = next(batches(data, least, plan.stationary)), least
        return cls(chain, size, encoders)

    def share_rows(self) -> None:
        """Work out the fixed features of the steps now, for all the fits to come."""
        for encoder in self.encoders[True]:
            if not must_learn(encoder.inner):
                self.chain.shared(encoder, partial(encoder.merged, self.chain.states))

    def rest(self, data: Transitions, more: Stream | None) -> Rest | None:
        """Return the steps that are not in `chain`, if there are any."""
        rest = Rest(data, more, self.size, self.chain.stationary)
        return rest if more or len(self.chain) < len(data) else None


@dataclass(frozen=True, eq=False)
class Rest:
    """The batches after the first. Every pass, for any policy, meets the same ones."""

    data: Transitions
    more: Stream | None
    size: int
    stationary: bool

    def map(self, reduce: Callable[[Chain], T]) -> Iterator[T]:
        """Yield what `reduce` makes of each batch. It may be sent to workers."""
        with stage("summing batches") as report:
            chains = batches(self.data, self.size, self.stationary)
            for done, chain in enumerate(islice(chains, 1, None), 2):
                yield reduce(chain)
                report(min(done * self.size / len(self.data), 1.0))
        each = partial(_reduced, reduce, self.size, self.stationary)
        for part in self.more(each) if self.more else []:
            yield from part


@one_blas_thread()  # so that the result is the same to the last bit here and in any worker
def _reduced(
    reduce: Callable[[Chain], T], size: int, stationary: bool, data: Transitions
) -> list[T]:
    return list(map(reduce, batches(data, size, stationary)))


def _check_rewards(data: Transitions) -> None:
    size, (least, most) = float(np.abs(data.rewards).max()), _REWARD_RANGE
    if size and not least <= size <= most:
        raise ValueError(
            f"the largest reward has size {size:.3g}, and a fit needs it from {least:g} to "
            f"{most:g}: rescale the rewards, and the values scale with them"
        )
