"""The ways to call a torch module or an ONNX session on observations, and to copy one."""

from __future__ import annotations

import inspect
import io
import math
import os
import re
import sys
from copy import deepcopy
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd.data import Layout
from gtd_lpd.policies.answers import count_actions
from gtd_lpd.policies.kinds import is_session
from gtd_lpd.policies.tensors import without_tensors

# How a recurrent network's parameter for its state is usually named.
_STATE_NAME = re.compile(r"^h(|c|s|x|xs|0)$|hidden|state|memory|carry|rnn|lstm")
_ONNX_TYPES = {"float": "float32", "double": "float64", "string": "object"}  # others are NumPy's


@dataclass(frozen=True)
class Feed:
    """One way to call a network.

    Attributes
    ----------
    batch : bool
        It is handed a batch of observations, and not one.
    add_axis : bool
        One observation becomes a batch of one.
    dtype : {None, "float", "whole", "bytes", "onehot"}
        None leaves the observation as the env gives it, or for a session, as it declares. "float"
        makes floats of everything, "bytes" of everything but pixels, and "whole" keeps all whole
        numbers. "onehot" is for a Discrete observation.
    """

    batch: bool = False
    add_axis: bool = False
    dtype: str | None = None


class TorchModule:
    """A module, run as for inference, on inputs of the type and the device of its weights.

    Attributes
    ----------
    state_name : str or None
        That of its parameter for a recurrent state, if it has one.
    """

    def __init__(self, model: Any, layout: Layout, deterministic: bool | None) -> None:
        import torch

        self.model, self.layout, self.layers = model, layout, list(model.modules())
        weights = (w for w in chain(model.parameters(), model.buffers()) if w.is_floating_point())
        first = next(weights, torch.empty(0))
        self.dtype, self.device = first.dtype, first.device
        names = _parameters(model)[1:]
        asked = "deterministic" in names and deterministic is not None
        self.options = {"deterministic": deterministic} if asked else {}
        self.state_name = next(filter(_STATE_NAME.search, names), None)

    def feeds(self) -> list[Feed]:
        """Return the ways to call it on one observation, in the order in which to try them."""
        # One written for a batch fails without its axis, but the converse may be wrong in silence.
        feeds = [Feed(add_axis=axis, dtype=t) for axis in (False, True) for t in ("bytes", "whole")]
        if count_actions(self.layout):
            feeds.append(Feed(add_axis=True, dtype="onehot"))
        return [Feed(), *feeds]

    def run(self, obs: Any, feed: Feed) -> Any:
        """Return its output, with arrays for tensors."""
        import torch

        x = obs if feed.dtype is None else self._tensors(obs, self.layout, feed)
        # The flags themselves, since `eval` and `train` would forget layers that were frozen.
        training = [layer for layer in self.layers if getattr(layer, "training", False)]
        for layer in training:
            layer.training = False
        try:
            with torch.no_grad():
                return without_tensors(self.model(x, **self.options))
        finally:
            for layer in training:
                layer.training = True

    def copy(self) -> TorchModule | None:
        """Return a copy for trial calls, which the module might remember; None if there is none."""
        import torch

        class Detaching(torch.overrides.TorchFunctionMode):
            """Copies the tensors that training left in attributes, as `deepcopy` will not."""

            def __torch_function__(self, f: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
                if f is torch.Tensor.__deepcopy__ and not args[0].is_leaf:
                    return args[0].detach().clone()
                return f(*args, **(kwargs or {}))

        try:
            with Detaching():
                model = deepcopy(self.model)
        except Exception:  # it holds a lock, a file or the like
            return None
        return TorchModule(model, self.layout, self.options.get("deterministic"))

    def _tensors(self, obs: Any, layout: Layout, feed: Feed) -> Any:
        import torch

        if layout.parts:
            keyed = zip(layout.keys or range(len(layout.parts)), layout.parts, strict=True)
            parts = {key: self._tensors(obs[key], part, feed) for key, part in keyed}
            return parts if layout.keys else tuple(parts.values())
        if any(layout.labels) or layout.text:
            return (obs,) if feed.add_axis else obs
        if feed.dtype == "onehot":
            obs = np.asarray(obs)[..., None] == np.arange(layout.low[0], layout.high[0] + 1)
        if feed.dtype != "float" and _is_image(layout):
            dtype = torch.uint8
        else:
            dtype = torch.int64 if feed.dtype == "whole" and layout.discrete.all() else self.dtype
        # A copy, which the module may write to.
        x = torch.from_numpy(np.array(obs)).to(self.device, dtype)
        return x[None] if feed.add_axis else x


def _parameters(model: Any) -> list[str]:
    try:
        return list(inspect.signature(model.forward).parameters)
    except (AttributeError, ValueError):  # a compiled module has no signature
        return []


class OnnxModel:
    """An ONNX session with one input, or with one for each key of a Dict observation it uses."""

    state_name = None

    def __init__(self, model: Any, layout: Layout) -> None:
        self.model = model
        self.outputs = [each.name for each in model.get_outputs()]
        parts = dict(zip(layout.keys or (), layout.parts, strict=False))
        names = [each.name for each in model.get_inputs()]
        if not (set(names) <= set(parts) if layout.parts else len(names) == 1):
            has = f"the keys {list(parts)}" if parts else f"{len(layout.parts) or 1} part(s)"
            raise ValueError(
                f"policy has the inputs {names}, but an observation has {has}: pass a function "
                "that fills them, calls session.run and returns the action"
            )
        self.inputs = []
        for each in model.get_inputs():
            kind = each.type.removeprefix("tensor(").removesuffix(")")
            key, part = (each.name, parts[each.name]) if parts else (None, layout)
            dtype = _ONNX_TYPES.get(kind, kind)
            self.inputs.append(_Input(each.name, key, dtype, tuple(each.shape), part))
        self._shapes: dict[Feed, list[tuple[int, ...]]] = {}

    @property
    def takes_float_pixels(self) -> bool:
        """Whether it declares floats for an image, which leaves their scale unknown."""
        return any(_is_image(x.layout) and x.dtype.startswith("float") for x in self.inputs)

    def feeds(self) -> list[Feed]:
        """Return the ways to call it on one observation, in the order in which to try them."""
        return [Feed(add_axis=True), Feed()]

    def run(self, obs: Any, feed: Feed) -> Any:
        """Return its output, or a dict of them if there are several."""
        if feed not in self._shapes:
            self._shapes[feed] = [each.shape_for(feed) for each in self.inputs]
        given = {}
        for each, shape in zip(self.inputs, self._shapes[feed], strict=True):
            part = obs if each.key is None else obs[each.key]
            given[each.name] = np.asarray(part, each.dtype).reshape(shape)
        outputs = self.model.run(None, given)
        return outputs[0] if len(outputs) == 1 else dict(zip(self.outputs, outputs, strict=True))

    def copy(self) -> OnnxModel:
        """Return one for trial calls. A session remembers none, so it will do itself."""
        return self


@dataclass(frozen=True)
class _Input:
    """A session's input, and the part of the observation that it gets: all if `key` is None."""

    name: str
    key: str | None
    dtype: str
    shape: tuple[Any, ...]
    layout: Layout

    def shape_for(self, feed: Feed) -> tuple[int, ...]:
        own = () if self.layout.text else self.layout.shape
        lead = (-1,) if feed.batch else (1,) * feed.add_axis
        declared = self.shape[len(lead) :]
        # A flat observation may be folded, and any may be flattened. Axes are never mixed up.
        flat = min(sum(n != 1 for n in shape) for shape in (own, declared)) <= 1
        fits = all(type(n) is int for n in declared) and math.prod(declared) == math.prod(own)
        same = [n for n in own if n != 1] == [n for n in declared if n != 1]
        return (*lead, *(declared if fits and (flat or same) else own))


Network = TorchModule | OnnxModel


def reduce_network(thing: Any) -> Any:
    """Return what `__reduce__` would for an ONNX session or a TorchScript module, or else None."""
    if is_session(thing):
        model = thing._model_bytes or os.path.abspath(thing._model_path)
        return type(thing), (model, None, thing.get_providers())
    jit: Any = sys.modules.get("torch.jit")
    if hasattr(jit, "ScriptModule") and isinstance(thing, jit.ScriptModule):
        return jit.load, (io.BytesIO(thing.save_to_buffer()),)
    return None


def _is_image(layout: Layout) -> bool:
    """Whether the points are pixels from 0 to 255."""
    return layout.dtype == np.uint8 and len(layout.shape) > 1 and layout.high.max() > 1


def has_image(layout: Layout) -> bool:
    """Whether the points are images, or hold any."""
    return any(map(has_image, layout.parts)) or _is_image(layout)


def made_up(layout: Layout, n: int) -> NDArray[Any]:
    """Return varied packed observations, on which to try a network."""
    if layout.parts:
        return np.hstack([made_up(part, n).reshape(n, -1) for part in layout.parts])
    if layout.text:
        return layout.pack(["a"] * n)
    rng, low, high = np.random.default_rng(0), layout.low, layout.high
    values = rng.normal(size=(n, layout.size)) * 10 ** rng.uniform(-2, 0.5, (n, 1))
    # Some envs write an open end as the largest float.
    bounded = (low > -1e6) & (high < 1e6)
    top = np.where(bounded, high + layout.discrete, 0)
    values = np.where(bounded, rng.uniform(np.where(bounded, low, 0), top, values.shape), values)
    values = np.where(layout.discrete, np.floor(np.where(bounded, values, abs(values))), values)
    return values.clip(low, high).astype(layout.dtype).reshape(n, *layout.shape)
