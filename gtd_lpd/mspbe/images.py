"""Fitting to shrunken images, of which far more fit in memory than of whole ones.

The features shrink an image first anyway, so they can then be handed whole ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from gtd_lpd.data import Transitions
from gtd_lpd.data.clock import timed_layout
from gtd_lpd.data.episodes import Stream, sample_size
from gtd_lpd.data.frames import Frames, shrunken_shapes
from gtd_lpd.features import LearnedFeatures, PCAFeatures
from gtd_lpd.features.auto import categorical_columns, few_distinct, learned_for
from gtd_lpd.features.compressor import Compressor
from gtd_lpd.features.encoder import Encoder
from gtd_lpd.features.timed import TimedEncoder
from gtd_lpd.mspbe.fitting.candidates import must_learn
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.function import ValueFunction


def may_shrink(plan: Plan) -> bool:
    """Whether an on-policy fit to images would learn its features."""
    return plan.features == "auto" or must_learn(plan.features)


def for_shrunken(plan: Plan, frames: Frames, data: Transitions) -> Plan:
    """Return the plan for the observations as they are kept."""
    if not frames.shrinks:
        return plan
    given, shapes = plan.features, shrunken_shapes(frames.shapes)
    if given == "auto" and few_distinct(data.obs):
        return replace(plan, features=make_pipeline(Compressor(shapes=shapes), PCAFeatures()))
    learned = learned_for(frames.layout, off_policy=False) if given == "auto" else clone(given)
    categorical = frames.keep(categorical_columns(frames.layout)[None])[0] > 0
    network = learned.new_network()
    network.set_params(categorical=categorical, shapes=shapes)
    return replace(plan, features=learned.set_params(network=network))


def shrunken_steps(
    frames: Frames, data: Transitions, more: Stream | None
) -> tuple[Transitions, Stream | None]:
    """Shrink a log, and fill the room that this frees in its sample with later batches."""
    if not frames.shrinks:
        return data, more
    held = [frames.keep_steps(data)]
    if more is None:
        return held[0], None
    unread = [iter(more(frames.keep_steps))]
    while sum(map(len, held)) < sample_size(frames.kept):
        if (batch := next(unread[0], None)) is None:
            return Transitions.concatenate(held), None
        held.append(batch)
    taken = len(held) - 1

    def rest(reduce: Callable[[Transitions], Any]) -> Iterator[Any]:
        return map(reduce, unread.pop() if unread else islice(more(frames.keep_steps), taken, None))

    return Transitions.concatenate(held), rest


def for_whole(function: ValueFunction, frames: Frames) -> ValueFunction:
    """Return the function that takes whole images, given the one fitted to shrunken ones."""
    if not frames.shrinks:
        return function
    layout, horizon, knots = frames.layout, function.horizon, function.knots
    inputs = timed_layout(layout, horizon) if horizon and not knots else layout
    inner = deepcopy(function.features().inner)
    if isinstance(inner, LearnedFeatures):
        compressor = inner.network_.inputs_
        inner.network_.set_params(categorical=categorical_columns(layout), shapes=frames.shapes)
        inner.network = clone(inner.network_)
        inner.n_features_in_ = inner.network_.n_features_in_ = inputs.size
    else:
        compressor = inner[0]
    compressor.set_params(categorical=categorical_columns(layout), shapes=frames.shapes)
    compressor.shapes_, compressor.n_features_in_ = frames.shapes, inputs.size
    encoder = Encoder(inputs, inner)
    encoder = TimedEncoder.around(encoder, np.array(knots)) if knots else encoder
    return replace(function, layout=layout, encoder=encoder, box=np.zeros((2, 0)))
