"""Calling a torch module, as for inference, and leaving it as it was."""

from __future__ import annotations

import inspect
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import torch

from gtd_lpd.data import Layout
from gtd_lpd.policies.answers import count_actions
from gtd_lpd.policies.networks.feeds import STATE_NAME, Feed, has_image, is_image
from gtd_lpd.policies.tensors import without_tensors

_ACTING_METHODS = ("get_action_and_value", "get_action", "act")  # as in CleanRL


class TorchModule:
    """A `Network` whose inputs take the type and the device of its weights."""

    name, library = "net", "torch"

    def __init__(self, model: Any, layout: Layout, deterministic: bool | None) -> None:
        self.model, self.layout, self.layers = model, layout, list(model.modules())
        weights = (w for w in chain(model.parameters(), model.buffers()) if w.is_floating_point())
        first = next(weights, torch.empty(0))
        self.dtype, self.device = first.dtype, first.device
        names = _parameters(model)[1:]
        asked = "deterministic" in names and deterministic is not None
        self.options = {"deterministic": deterministic} if asked else {}
        self.state_name = next(filter(STATE_NAME.search, names), None)
        self.states = count_actions(layout)  # of a Discrete observation

    def feeds(self) -> list[Feed]:
        # One written for a batch fails without its axis, but the converse may be wrong in silence.
        feeds = [Feed(add_axis=axis, dtype=t) for axis in (False, True) for t in ("bytes", "whole")]
        if self.states:
            feeds.append(Feed(add_axis=True, dtype="onehot"))
        if has_image(self.layout):
            feeds += [Feed(add_axis=True, scaled=True, channels_first=c) for c in (False, True)]
        methods = [name for name in _ACTING_METHODS if hasattr(self.model, name)]
        named = [replace(feed, method=name) for name in methods for feed in feeds if feed.add_axis]
        return [Feed(dtype=None), *feeds, *named]

    def run(self, obs: Any, feed: Feed) -> Any:
        x = obs if feed.dtype is None else self._tensors(obs, self.layout, feed)
        # The flags themselves, since `eval` and `train` would forget layers that were frozen.
        training = [layer for layer in self.layers if getattr(layer, "training", False)]
        for layer in training:
            layer.training = False
        try:
            with torch.no_grad():
                if feed.method:
                    return without_tensors(getattr(self.model, feed.method)(x))
                return without_tensors(self.model(x, **self.options))
        finally:
            for layer in training:
                layer.training = True

    def _tensors(self, obs: Any, layout: Layout, feed: Feed) -> Any:
        if layout.parts:
            parts = {key: self._tensors(obs[key], part, feed) for key, part in _parts(layout)}
            return parts if layout.keys else tuple(parts.values())
        if any(layout.labels) or layout.text:
            return (obs,) if feed.add_axis else obs
        if feed.dtype == "onehot":
            obs = np.asarray(obs)[..., None] == np.arange(layout.low[0], layout.high[0] + 1)
        # A copy, which the module may write to.
        x = torch.from_numpy(np.array(obs)).to(self.device, self._dtype(layout, feed))
        x = x[None] if feed.add_axis else x
        if feed.scaled and is_image(layout):
            x = (x.movedim(-1, -3) if feed.channels_first else x) / 255
        return x

    def _dtype(self, layout: Layout, feed: Feed) -> torch.dtype:
        if feed.dtype != "float" and is_image(layout):
            return torch.uint8
        return torch.int64 if feed.dtype == "whole" and layout.discrete.all() else self.dtype

    def source(self, feed: Feed, key: Any) -> str:
        x = "obs" if feed.dtype is None else self._source("obs", self.layout, feed)
        options = "".join(f", {name}={value}" for name, value in self.options.items())
        options += f", {self.state_name}=state" * feed.recurrent
        call = f"net.{feed.method}({x})" if feed.method else f"net({x}{options})"
        return call if key is None else f"{call}[{key!r}]"

    def _source(self, obs: str, layout: Layout, feed: Feed) -> str:
        if layout.parts:
            parts = {k: self._source(f"{obs}[{k!r}]", part, feed) for k, part in _parts(layout)}
            if layout.keys:
                return "{" + ", ".join(f"{key!r}: {part}" for key, part in parts.items()) + "}"
            return f"({', '.join(parts.values())},)"
        if any(layout.labels) or layout.text:
            return f"({obs},)" if feed.add_axis else obs
        if feed.dtype == "onehot":
            obs = f"np.eye({self.states})[{obs}{f' - {layout.low[0]:g}' * bool(layout.low[0])}]"
        device = "" if self.device.type == "cpu" else f", device='{self.device}'"
        x = f"torch.tensor({obs}, dtype={self._dtype(layout, feed)}{device})"
        x += "[None]" * feed.add_axis
        if feed.scaled and is_image(layout):
            x += ".movedim(-1, -3)" * feed.channels_first + " / 255"
        return x

    def softmax(self, source: str) -> str:
        return f"{source}.softmax(-1)"

    def toss(self, source: str) -> str:
        return f"{source}.bernoulli()"


def _parts(layout: Layout) -> list[tuple[Any, Layout]]:
    return list(zip(layout.keys or range(len(layout.parts)), layout.parts, strict=True))


def _parameters(model: Any) -> list[str]:
    try:
        return list(inspect.signature(model.forward).parameters)
    except (AttributeError, ValueError):  # a compiled module has no signature
        return []
