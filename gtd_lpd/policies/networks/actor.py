"""A network as an actor. How to call it is found by trying, and never leaves a trace in it."""

from __future__ import annotations

import reprlib
import warnings
from collections.abc import Iterable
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
from gtd_lpd.policies.networks.advice import UnclearOutputError, lines_to_write
from gtd_lpd.policies.networks.feeds import Feed, Network, has_image, made_up
from gtd_lpd.policies.networks.outputs import action_key, is_scores, likely_key, several, state_key
from gtd_lpd.policies.networks.sessions import Session
from gtd_lpd.policies.seeding import Streams, fingerprint
from gtd_lpd.policies.snapshot import Snapshot
from gtd_lpd.policies.tensors import category_probabilities, is_distribution, likeliest

_TRIALS = 32  # observations on which a batch must give what single calls give


class CallError(ValueError):
    """The network took the observation in none of the ways that were tried."""


class NetworkActor(Actor):
    """Runs a torch module or an ONNX session, in batches if those give what single calls give.

    `deterministic` is None for one that the user wrapped, and so said whether it takes a `batch`
    and whether it is `stochastic`.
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
        self.network = _network(model, layout, deterministic)
        self.space, self.deterministic = space, deterministic
        self.takes_batch, self.gives_probabilities = batch, stochastic
        self.feed: Feed | None = None
        self.batch_feed: Feed | None = None
        self.key: Any = None
        if (before := Snapshot(model)).restorable:
            try:
                # If made-up observations will not do, the first real one is tried.
                with Streams(0).seeding(policy=model) as generators, suppress(CallError):
                    self._try_out(generators)
            finally:
                before.restore()

    def _wrapped(self) -> Any:
        return self.network.model

    def _try_out(self, generators: list[Any]) -> None:
        unused = fingerprint(generators)
        answer = _part(self._first_output(made_up(self.layout, 1)), self.key)
        draws = is_distribution(answer) or fingerprint(generators) != unused
        if self.deterministic is False and not draws:
            note(NOTHING_TO_DRAW)
        if self.space.numbered and category_probabilities(answer) is not None:
            self.stochastic, self.numbers_actions = True, False
        assert self.feed is not None
        self.batch_feed = self.batch_feed or self._for_batches(self.feed, self.key)

    def _one(self, obs: Any) -> Any:
        if self.feed is None:
            output = self._first_output(self.layout.pack([obs]))
        else:
            given = self.layout.unpack(self.layout.pack([obs])) if self.feed.batch else obs
            output = self.network.run(given, self.feed)
        answer = self._decided(_part(output, self.key))
        if self.stochastic:
            return np.ravel(answer)
        if self._is_no_action(answer):
            assert self.feed is not None
            doubt = f"gave {reprlib.repr(answer.tolist())}, which is outside the action space"
            raise self._advice(doubt, self.feed, output, self.layout.pack([obs]))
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

    def _first_output(self, packed: NDArray[Any]) -> Any:
        """Choose the feed and the key, and return all the outputs for one observation."""
        feeds = self.network.feeds()
        if self.takes_batch:
            feeds = list(dict.fromkeys(map(_batched, feeds)))
        feed, output = self._first_that_runs(feeds, packed)
        parts = several(output, self.space)
        key, doubt = action_key(parts, self.space), None
        if feed.scaled or self._depends_on_bytes(feed):
            feed = replace(feed, dtype="float", scaled=True)
            doubt = (
                "takes images, and the scale that it expects is not known (leave out / 255 below "
                "if it was trained on pixels from 0 to 255, or scales them itself)"
            )
        elif feed.method:
            doubt = "cannot be called as it is"
        elif state_key(self.network, parts, self.space) is not None:
            doubt = "seems to be recurrent, and so needs its state handed back at each step"
        elif parts and key is None:
            doubt = f"gives {len(parts)} outputs, and which one is the action is not known"
        elif not self.gives_probabilities and is_scores(_part(output, key), self.space):
            doubt = "gives a number for each action, and what they mean is not known"
        if doubt:
            raise self._advice(doubt, feed, output, packed)
        self.feed, self.key = feed, key
        self.batch_feed = feed if feed.batch else None
        return output

    def _first_that_runs(self, feeds: Iterable[Feed], packed: NDArray[Any]) -> tuple[Feed, Any]:
        before, cause = Snapshot(self.network.model), None
        for feed in feeds:
            try:
                return feed, self._run_one(packed, feed)
            except Exception as error:
                before.restore()
                # The most usual way to call a network gives the most telling error.
                if cause is None or (feed.dtype == "bytes" and not feed.method):
                    cause = error
        example = self.network.source(Feed(add_axis=True), None)
        raise CallError(
            f"policy failed on an observation of shape {self.layout.shape}, alone and in a batch "
            f"({type(cause).__name__}: {cause}): pass a function that prepares its input and "
            f"returns the action, as in lambda obs: {example}"
        ) from cause

    def _run_one(self, packed: NDArray[Any], feed: Feed) -> Any:
        copy = packed.copy()
        obs = self.layout.unpack(copy) if feed.batch else next(self.layout.points(copy))
        with warnings.catch_warnings(action="ignore"):
            return self.network.run(obs, feed)

    def _depends_on_bytes(self, feed: Feed) -> bool:
        """Whether pixels give other outputs as floats, as they do if x - 128 wraps around."""
        if feed.dtype in (None, "float") or not has_image(self.layout):
            return False
        model, packed = self.network.model, made_up(self.layout, _TRIALS)
        before = Snapshot(model)

        def outputs(feed: Feed) -> NDArray[np.float64]:
            try:
                with Streams(0).seeding(policy=model):
                    found = [self._run_one(row[None], feed) for row in packed]
            finally:
                before.restore()
            key = likely_key(several(found[0], self.space), self.space)
            return np.array([_numbers(_part(output, key)) for output in found])

        with suppress(Exception):
            return not _close(outputs(feed), outputs(replace(feed, dtype="float")))
        return False

    def _for_batches(self, feed: Feed, key: Any) -> Feed | None:
        """Return the feed for a batch, if the network treats a batch's rows as single calls."""
        packed, batched = made_up(self.layout, _TRIALS), _batched(feed)
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            alone = np.array(
                [_numbers(_part(self._run_one(row[None], feed), key)).ravel() for row in packed]
            )
            together = _numbers(_part(self._run_one(packed, batched), key))
            # Answers that are all alike would agree whatever the network does with a batch.
            telling = len(together) == _TRIALS and (alone != alone[0]).any()
            if telling and _close(alone, together.reshape(alone.shape)):
                return batched
        return None

    def _advice(self, doubt: str, feed: Feed, output: Any, packed: NDArray[Any]) -> ValueError:
        ways = [(feed, output)]
        if not feed.method:
            with suppress(CallError):
                methods = (each for each in self.network.feeds() if each.method)
                ways.insert(0, self._first_that_runs(methods, packed))
        lines = []
        for each, answer in ways:
            parts = several(answer, self.space)
            if state_key(self.network, parts, self.space) is not None:
                each = replace(
                    each, batch=False, add_axis=each.add_axis or each.batch, recurrent=True
                )
            elif each.method:
                each = _batched(each)
            else:
                each = self._for_batches(each, likely_key(parts, self.space)) or each
            lines += lines_to_write(self.network, each, answer, self.space)
        if not lines:
            return ValueError(f"policy {doubt}: {self.space.check.wanted}")
        name = self.network.name
        first = "call net.eval() and " if name == "net" else ""
        return UnclearOutputError(
            f"policy {doubt}. With {name} as your network, {first}pass in its place,\n  "
            + ";\n  ".join(lines)
        )


def _network(model: Any, layout: Layout, deterministic: bool | None) -> Network:
    if is_session(model):
        return Session(model, layout)
    from gtd_lpd.policies.networks.torch_modules import TorchModule

    return TorchModule(model, layout, deterministic)


def _batched(feed: Feed) -> Feed:
    return replace(feed, batch=True, add_axis=False)


def _part(output: Any, key: Any) -> Any:
    return output if key is None else output[key]


def _numbers(answer: Any) -> NDArray[np.float64]:
    """Return numbers by which to compare answers."""
    if (rows := category_probabilities(answer)) is None and is_distribution(answer):
        rows = likeliest(answer).detach().double().cpu()
    return np.asarray(answer if rows is None else rows, np.float64)


def _close(first: NDArray[Any], second: NDArray[Any]) -> bool:
    return np.allclose(first, second, rtol=1e-3, atol=1e-4 * np.abs(first).max())
