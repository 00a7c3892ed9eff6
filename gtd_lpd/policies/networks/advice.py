"""The policies to write for a network whose output may mean several things."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.networks.feeds import Feed, Network
from gtd_lpd.policies.networks.outputs import is_scores, likely_key, several, size_of, state_key
from gtd_lpd.policies.tensors import is_distribution


class UnclearOutputError(ValueError):
    """A network's output suits the actions, but in more ways than one."""


def lines_to_write(network: Network, feed: Feed, output: Any, space: ActionSpace) -> list[str]:
    """Return a policy for each thing that the output may mean, after the condition for it."""
    parts = several(output, space)
    state = state_key(network, parts, space)
    key = likely_key(parts, space)
    it = f"{feed.method}'s output" if feed.method else "its output"
    if parts:
        output, it = parts[key], f"{it} {key!r}"
    if state is None:
        call = network.source(feed, key)
    else:
        call = f"(out := {network.source(feed, None)})[{key!r}]"

    def policy(source: str, probabilities: bool) -> str:
        if state is not None:
            source = f"torch.distributions.Categorical({source})" if probabilities else source
            step = f"lambda obs, state: ({source}, out[{state!r}])"
            return f"types.SimpleNamespace(predict=torch.no_grad()({step}))"
        if probabilities:
            last = ", batch=True" if feed.batch else ".ravel()"
            return f"gl.StochasticPolicy(lambda obs: {source}{last})"
        return f"gl.BatchPolicy(lambda obs: {source})" if feed.batch else f"lambda obs: {source}"

    return [
        f"if {it} {meaning}: {policy(source, probabilities)}"
        for meaning, source, probabilities in _meanings(network, call, output, space)
    ]


def _meanings(
    network: Network, call: str, output: Any, space: ActionSpace
) -> Iterator[tuple[str, str, bool]]:
    """Yield what `call` may give, Python that uses it so, and whether that gives probabilities."""
    layout, size = space.check.layout, size_of(output)
    low, high, whole = layout.low, layout.high, layout.discrete.all()
    floats = bool(size) and output.dtype.kind == "f"
    bounded = not (layout.discrete.any() or layout.parts) and np.isfinite([low, high]).all()
    binary = space.count in (2, None) if space.numbered else whole and {*low, *high} == {0, 1}
    names = [*space.check.ids, *(layout.labels[0] or () if layout.labels else ())]

    def named(places: str) -> str:
        if space.numbered and names:
            return f"np.array({names})[np.array(({places}).tolist(), int)]"
        return f"({places}) + {space.start}" if space.start else places

    if is_distribution(output):
        yield "is to be drawn from", call, False
    elif is_scores(output, space):
        # A log does not say which action comes first.
        first = "" if space.count else f" (of actions numbered from {space.start})"
        meaning = f"holds Q-values{first}, or the likeliest action is wanted"
        yield meaning, named(f"{call}.argmax(-1)"), False
        yield "holds logits to draw from", network.softmax(call), True
        yield "holds probabilities to draw from", call, True
    elif floats and binary and size == layout.size:
        yield "is the probability of a 1, and the likelier is wanted", named(f"{call} > 0.5"), False
        yield "is the logit of a 1, and the likelier is wanted", named(f"{call} > 0"), False
        yield "is the probability of a 1, to draw from", named(network.toss(call)), False
    elif floats and whole and not low.any() and size == (high + 1).sum():
        spans = list(pairwise([0, *np.cumsum(high + 1).astype(int).tolist()]))
        best = f"[y[..., a:b].argmax(-1) for y in [{call}] for a, b in {spans}]"
        meaning = "holds scores for each part of the action in turn, and the best are wanted"
        yield meaning, f"{network.library}.stack({best}, -1)", False
    elif bounded and size in (layout.size, 2 * layout.size):
        start = "is"
        if size > layout.size:  # a mean and a deviation
            call, start = f"{call}[..., :{layout.size}]", "begins with"
        least, most, middle, half = _constants(
            network, low, high, (low + high) / 2, (high - low) / 2
        )
        yield f"{start} the action, to be clipped", f"{call}.clip({least}, {most})", False
        squashed = f"{network.library}.tanh({call}) * {half} + {middle}"
        yield f"{start} the action before tanh, as in SAC", squashed, False
    elif size in (0, layout.size) and not (floats and whole and (output % 1).any()):
        yield "is the action", call, False


def _constants(network: Network, *rows: NDArray[Any]) -> list[str]:
    """Write each row as one number if all of them allow it, and otherwise as arrays."""
    if all((row == row[0]).all() for row in rows):
        return [f"{row[0]:.9g}" for row in rows]
    lists = (", ".join(f"{number:.9g}" for number in row) for row in rows)
    return [f"{network.library}.asarray([{each}])" for each in lists]
