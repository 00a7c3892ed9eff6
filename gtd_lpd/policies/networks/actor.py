"""A network as an actor. How to call it is found by trying, on a copy, since it may have memory."""

from __future__ import annotations

import reprlib
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._notes import note
from gtd_lpd.data import Layout
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.actor import Actor
from gtd_lpd.policies.answers import Rejected
from gtd_lpd.policies.kinds import NOTHING_TO_DRAW, is_session
from gtd_lpd.policies.networks import advice
from gtd_lpd.policies.networks.calling import (
    Feed,
    Network,
    OnnxModel,
    TorchModule,
    has_image,
    made_up,
)
from gtd_lpd.policies.seeding import Streams, fingerprint
from gtd_lpd.policies.tensors import category_probabilities, is_distribution, likeliest

_TRIALS = 32  # observations on which a batch must give what single calls give


class CallError(ValueError):
    """The network took the observation in none of the ways that were tried."""


class NetworkActor(Actor):
    """Runs a torch module or an ONNX session, in batches if those give what single calls give.

    `deterministic` is None for one that the user wrapped, and so said whether it takes a `batch`
    and whether it is `stochastic`.

    Attributes
    ----------
    feed, batch_feed : Feed or None
        How it takes one observation, once that is known, and how a batch, if it does.
    key
        Which of its outputs is the answer, if it has several.
    """

    def __init__(
        self,
        model: Any,
        layout: Layout,
        space: ActionSpace,
        deterministic: bool | None,
        *,
        batch: bool = False,
        stochastic: bool = False,
    ) -> None:
        super().__init__(self._one, layout, stochastic=stochastic)
        self.network: Network = (
            OnnxModel(model, layout)
            if is_session(model)
            else TorchModule(model, layout, deterministic)
        )
        self.space, self.deterministic, self.takes_batch = space, deterministic, batch
        self.feed: Feed | None = None
        self.batch_feed: Feed | None = None
        self.key: Any = None
        if isinstance(self.network, OnnxModel) and self.network.takes_float_pixels:
            raise self._unknown_scale()
        # With no copy, or if made-up observations will not do, the first real one is the trial.
        if (trial := self.network.copy()) is not None:
            with Streams(0).seeding(policy=trial.model) as generators, suppress(CallError):
                self._try_out(trial, generators)

    def _wrapped(self) -> Any:
        return self.network.model

    def _one(self, obs: Any) -> Any:
        if self.feed is None:
            output = self._first_output(self.network, self.layout.pack([obs]))
        else:
            given = self.layout.unpack(self.layout.pack([obs])) if self.feed.batch else obs
            output = self.network.run(given, self.feed)
        answer = self._decided(_part(output, self.key))
        if self.stochastic:
            return np.ravel(answer)
        if self._is_no_action(answer):
            assert self.feed is not None
            doubt = f"gave {reprlib.repr(answer.tolist())}, which is outside the action space"
            raise self._unclear(doubt, answer, self.key, self.feed)
        return answer

    def many(self, packed: NDArray[Any], lanes: NDArray[Any] | None) -> Any:
        if self.batch_feed is None or len(packed) == 1:
            return super().many(packed, lanes)
        output = self.network.run(self.layout.unpack(packed), self.batch_feed)
        answers = self._decided(_part(output, self.key))
        if not self.stochastic and self._is_no_action(answers, len(packed)):
            return super().many(packed, lanes)
        return answers

    def _is_no_action(self, answer: Any, n: int | None = None) -> bool:
        """Whether an answer, or a batch of `n`, is floats that have yet to be made into actions."""
        if not (isinstance(answer, np.ndarray) and answer.dtype.kind == "f"):
            return False
        check = self.space.check
        try:
            check.one(answer) if n is None else check.many(answer, n)
        except Rejected:
            return bool(np.isfinite(answer).all())
        return False

    def _decided(self, answer: Any) -> Any:
        """Turn a distribution into probabilities, or into its most likely action."""
        if self.stochastic and (rows := category_probabilities(answer)) is not None:
            best = np.arange(rows.shape[-1]) == rows.argmax(-1)[..., None]
            return best.astype(float) if self.deterministic else rows
        if self.deterministic and is_distribution(answer):
            return self.space.check.from_distribution(answer, likeliest(answer))
        return answer

    def _try_out(self, trial: Network, generators: list[Any]) -> None:
        """Learn from made-up observations what it takes, what it gives, and whether it draws."""
        unused = fingerprint(generators)
        answer = _part(self._first_output(trial, made_up(self.layout, 1)), self.key)
        draws = is_distribution(answer) or fingerprint(generators) != unused
        if self.deterministic is False and not draws:
            note(NOTHING_TO_DRAW)
        if self.space.numbered and category_probabilities(answer) is not None:
            self.stochastic, self.numbers_actions = True, False
        assert self.feed is not None
        self.batch_feed = self.batch_feed or self._for_batches(trial, self.feed)

    def _first_output(self, network: Network, packed: NDArray[Any]) -> Any:
        """Choose the feed and the key, and return all the outputs for one observation."""
        feed, output = self._first_that_runs(network, packed)
        parts = _several(output, self.space)
        key = _action_key(parts, self.space)
        if self._depends_on_bytes(feed, parts):
            raise self._unknown_scale()
        if network.state_name and len(parts) > 1:
            raise advice.recurrent(network, self.space, feed.add_axis or feed.batch)
        if parts and key is None:
            doubt = f"gives {len(parts)} outputs, and which one is the action is not known"
            key = _likely_key(parts, self.space)
            raise self._unclear(doubt, parts[key], key, feed)
        if not self.stochastic and _is_scores(answer := _part(output, key), self.space):
            doubt = "gives a number for each action, and what they mean is not known"
            raise self._unclear(doubt, answer, key, feed)
        self.feed, self.key = feed, key
        self.batch_feed = feed if feed.batch else None
        return output

    def _first_that_runs(self, network: Network, packed: NDArray[Any]) -> tuple[Feed, Any]:
        feeds, cause = network.feeds(), None
        for feed in dict.fromkeys(map(_batched, feeds)) if self.takes_batch else feeds:
            try:
                return feed, self._run(network, packed, feed)
            except Exception as error:
                # The most usual way to call a network gives the most telling error.
                if cause is None or feed.dtype == "bytes":
                    cause = error
        doubt = (
            f"failed on an observation of shape {self.layout.shape}, alone and in a batch "
            f"({type(cause).__name__}: {cause})"
        )
        raise CallError(advice.cannot_call(doubt, network, self.space, self.layout)) from cause

    def _run(self, network: Network, packed: NDArray[Any], feed: Feed) -> Any:
        """Make a trial call: on all of `packed` if the feed is a batch, or else on one row."""
        copy = packed.copy()
        obs = self.layout.unpack(copy) if feed.batch else next(self.layout.points(copy))
        with warnings.catch_warnings(action="ignore"):
            return network.run(obs, feed)

    def _singly(self, trial: Network, feed: Feed, key: Any) -> NDArray[np.float64]:
        """Return a row of numbers for its answer to each made-up observation."""
        outputs = (self._run(trial, row[None], feed) for row in made_up(self.layout, _TRIALS))
        return np.array([_numbers(_part(output, key)).ravel() for output in outputs])

    def _depends_on_bytes(self, feed: Feed, parts: Mapping[Any, Any]) -> bool:
        """Whether pixels give other outputs as floats, as they do if x - 128 wraps around."""
        if feed.dtype is None or not has_image(self.layout):
            return False

        def answers(feed: Feed) -> NDArray[np.float64]:
            trial = self.network.copy() or self.network
            with Streams(0).seeding(policy=trial.model):
                return self._singly(trial, feed, _likely_key(parts, self.space))

        with suppress(Exception):
            return not _close(answers(feed), answers(replace(feed, dtype="float")))
        return False

    def _for_batches(self, trial: Network, feed: Feed) -> Feed | None:
        """Return the feed for a batch, if the network treats a batch's rows as single calls."""
        packed, batched = made_up(self.layout, _TRIALS), _batched(feed)
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            alone = self._singly(trial, feed, self.key)
            together = _numbers(_part(self._run(trial, packed, batched), self.key))
            # Answers that are all alike would agree whatever the network does with a batch.
            telling = len(together) == _TRIALS and (alone != alone[0]).any()
            if telling and _close(alone, together.reshape(alone.shape)):
                return batched
        return None

    def _unclear(self, doubt: str, answer: Any, key: Any, feed: Feed) -> ValueError:
        add_axis = feed.add_axis or feed.batch
        return advice.unclear_output(doubt, self.network, self.space, _size(answer), key, add_axis)

    def _unknown_scale(self) -> ValueError:
        doubt = "cannot be given pixels as they are"
        return advice.UnclearOutputError(
            advice.cannot_call(doubt, self.network, self.space, self.layout)
        )


def _batched(feed: Feed) -> Feed:
    return replace(feed, batch=True, add_axis=False)


def _part(output: Any, key: Any) -> Any:
    return output if key is None else output[key]


def _several(output: Any, space: ActionSpace) -> dict[Any, Any]:
    """Return the outputs by key, if there are several and they are not the parts of one action."""
    layout = space.check.layout
    if not isinstance(output, Mapping | tuple | list) or layout.parts:
        return {}
    parts = dict(output) if isinstance(output, Mapping) else dict(enumerate(output))
    numbers = all(np.isscalar(part) or _size(part) == 1 for part in parts.values())
    entries = numbers and len(parts) == layout.size and not isinstance(output, Mapping)
    return {} if entries else {key: part for key, part in parts.items() if part is not None}


def _action_key(parts: Mapping[Any, Any], space: ActionSpace) -> Any:
    """Return the key of the output that must be the action or its distribution, or None."""
    whole = space.check.layout.discrete.all()
    for keys in (
        list(parts),
        [key for key, part in parts.items() if is_distribution(part)],
        [key for key in parts if str(key).lower() in ("action", "actions")],
        [key for key, part in parts.items() if whole and _is_whole(part)],
    ):
        if len(keys) == 1:
            return keys[0]
    return None


def _likely_key(parts: Mapping[Any, Any], space: ActionSpace) -> Any:
    """Return the key of the output that is most like an action, or None if there is only one."""
    if (key := _action_key(parts, space)) is not None:
        return key
    scores = [key for key, part in parts.items() if _is_scores(part, space)]
    fitting = [key for key, part in parts.items() if _size(part) == space.layout.size]
    return next(iter([*scores, *fitting, *parts]), None)


def _is_scores(answer: Any, space: ActionSpace) -> bool:
    """Whether the answer for one observation has a number for each Discrete action."""
    return space.numbered and _size(answer) > 1 and space.count in (None, _size(answer))


def _size(part: Any) -> int:
    """Return the count of numbers in an array, and 0 for anything else."""
    return part.size if isinstance(part, np.ndarray | np.generic) else 0


def _is_whole(part: Any) -> bool:
    return isinstance(part, int) or (bool(_size(part)) and part.dtype.kind != "f")


def _numbers(answer: Any) -> NDArray[np.float64]:
    """Return numbers by which to compare answers."""
    if (rows := category_probabilities(answer)) is None and is_distribution(answer):
        rows = likeliest(answer).detach().double().cpu()
    return np.asarray(answer if rows is None else rows, np.float64)


def _close(first: NDArray[Any], second: NDArray[Any]) -> bool:
    """Whether two runs agree but for float32's rounding, which differs with a batch's size."""
    return np.allclose(first, second, rtol=1e-3, atol=1e-4 * np.abs(first).max())
