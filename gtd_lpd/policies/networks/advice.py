"""What to tell the owner of a network that cannot be run without a guess.

The examples are fixed, and a test follows each one. An error shows those that suit the action
space, and fills in their blanks:

    output          the network's output for one observation, as a flat array
    action          a function from a position to the action there
    size, low, high the action's number of entries, and its bounds
    call            the call of a recurrent module, with its state
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gtd_lpd.data import Layout
from gtd_lpd.policies.action_space import ActionSpace
from gtd_lpd.policies.networks.calling import Network, OnnxModel, has_image

# For each thing that an output may be, the policy to write.
_ACTION = {"the action as it is": "lambda obs: {output}"}
_SCORES = {
    "Q-values, or scores whose best is wanted": "lambda obs: {action}({output}.argmax())",
    "logits to draw from": "gl.StochasticPolicy(lambda obs: scipy.special.softmax({output}))",
    "probabilities to draw from": "gl.StochasticPolicy(lambda obs: {output})",
}
_ONE_OF_TWO = {
    "a chance, and the likelier action is wanted": "lambda obs: {action}({output}[0] > 0.5)",
    "a logit, and the likelier action is wanted": "lambda obs: {action}({output}[0] > 0)",
    "a chance to draw with": "lambda obs: {action}(np.random.random() < {output}[0])",
}
# The slice leaves out any deviations that follow the means.
_MEANS = {
    "means, to be clipped": "lambda obs: {output}[:{size}].clip({low}, {high})",
    "means that have not yet had tanh, as forward does in SAC": (
        "lambda obs: {low} + np.subtract({high}, {low}) * (1 + np.tanh({output}[:{size}])) / 2"
    ),
}
_RECURRENT = {
    "the action first and its state last": (
        "types.SimpleNamespace(predict=torch.no_grad()(lambda obs, state: "
        "((out := {call})[0], out[-1])))"
    ),
    "Q-values first and its state last": (
        "types.SimpleNamespace(predict=torch.no_grad()(lambda obs, state: "
        "({action}((out := {call})[0].argmax().item()), out[-1])))"
    ),
}
_METHOD = {"the action first, from a method, as in CleanRL": "lambda obs: {output}"}


class UnclearOutputError(ValueError):
    """A network's output suits the actions, but in more ways than one."""


def unclear_output(
    doubt: str, network: Network, space: ActionSpace, size: int, key: Any, add_axis: bool
) -> ValueError:
    """Return the error for the output `key`, whose `size` numbers may mean several things."""
    if not (examples := _suited(space, size)):
        return ValueError(f"policy {doubt}: {space.check.wanted}")
    if key is not None:
        doubt += f". The examples take its output {key!r}"
    output = _output(network, "obs", add_axis, key)
    return UnclearOutputError(_message(doubt, network, examples, space, size, output=output))


def cannot_call(doubt: str, network: Network, space: ActionSpace, layout: Layout) -> str:
    """Return the message for a network whose input is in doubt, so that no output was seen."""
    x = "obs"
    if has_image(layout):
        channels_last = len(layout.shape) == 3 and layout.shape[-1] < layout.shape[0]
        x = "np.moveaxis(obs, -1, 0) / 255" if channels_last else "obs / 255"
        doubt += (
            ". It takes images, and the scale that it expects is not known: leave out / 255 below "
            "if it was trained on pixels from 0 to 255, or scales them itself"
            + ", and np.moveaxis if it takes channels last"
            * channels_last
        )
    if hasattr(network.model, "get_action_and_value"):
        examples, output = _METHOD, _output(network, x, True, 0, "net.get_action_and_value")
    else:
        examples, output = _suited(space, None) | _ACTION, _output(network, x, True)
    return _message(doubt, network, examples, space, output=output)


def recurrent(network: Network, space: ActionSpace, add_axis: bool) -> ValueError:
    """Return the error for a torch module that wants its state back."""
    doubt = "seems to be recurrent, and so needs its state handed back at each step"
    call = f"net({_tensor('obs', add_axis)}, {network.state_name}=state)"
    return UnclearOutputError(_message(doubt, network, _RECURRENT, space, call=call))


def _suited(space: ActionSpace, size: int | None) -> dict[str, str]:
    """Return the examples for an output of this many numbers, or of any number for None."""
    layout = space.check.layout
    if space.numbered and size == 1:
        return _ONE_OF_TWO if space.count in (2, None) else {}
    if space.numbered:
        return _SCORES if size is None or (size and space.count in (size, None)) else {}
    is_box = not (layout.discrete.any() or layout.parts)
    bounded = is_box and np.isfinite([layout.low, layout.high]).all()
    if bounded and size in (None, layout.size, 2 * layout.size):
        return _MEANS
    return _ACTION if is_box and size == layout.size else {}


def _message(
    doubt: str,
    network: Network,
    examples: dict[str, str],
    space: ActionSpace,
    n_scores: int = 0,
    **blanks: Any,
) -> str:
    layout = space.check.layout
    low, high = ([float(f"{x:.9g}") for x in bound] for bound in (layout.low, layout.high))
    blanks |= {"action": _action(space, n_scores), "size": layout.size, "low": low, "high": high}
    if space.open_ended:  # a log does not say which action comes first
        doubt += f". The examples number the actions from {space.start}"
    if isinstance(network, OnnxModel):
        how = "With session as your network,"
    else:
        how = "With net as your network, call net.eval(), and"
    lines = [f"if it gives {what}: {line.format(**blanks)}" for what, line in examples.items()]
    return (
        f"policy {doubt}. {how} pass in its place a function that prepares obs as in training "
        "and makes an action of the output. For example,\n  " + ";\n  ".join(lines)
    )


def _output(network: Network, x: str, add_axis: bool, key: Any = None, f: str = "net") -> str:
    if isinstance(network, OnnxModel):
        given = f"{{{network.inputs[0].name!r}: np.float32({x}){'[None]' * add_axis}}}"
        return f"session.run({None if key is None else [key]}, {given})[0].ravel()"
    return f"{f}({_tensor(x, add_axis)}){'' if key is None else [key]}.numpy(force=True).ravel()"


def _tensor(x: str, add_axis: bool) -> str:
    return f"torch.tensor({x}, dtype=torch.float32){'[None]' * add_axis}"


def _action(space: ActionSpace, n_scores: int) -> str:
    if names := space.ids or space.layout.labels[0]:
        return f"np.array({list(names)}).take"
    if space.start:
        return f"np.arange({space.start}, {space.start + (space.count or max(n_scores, 2))}).take"
    return "int"
