"""What the public functions take as an env, a policy and features, for editors and mypy."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, Protocol


class Env(Protocol):
    """A Gymnasium env or vector env, or a Stable-Baselines3 VecEnv."""

    def reset(self) -> Any: ...

    def step(self, action: Any, /) -> Any: ...


class Model(Protocol):
    """A trained model, such as one of Stable-Baselines3 or d3rlpy."""

    def predict(self, observation: Any, /) -> Any: ...


class Session(Protocol):
    """An ONNX Runtime session."""

    def get_inputs(self) -> Any: ...


class BatchActions(Protocol):
    """Gives an action for each observation of a batch."""

    def batch_actions(self, obs: Any, /) -> Any: ...


class BatchProbabilities(Protocol):
    """Gives a row of probabilities for each observation of a batch."""

    def batch_probabilities(self, obs: Any, /) -> Any: ...


class Columns(Protocol):
    """A `ColumnPolicy`."""

    @property
    def names(self) -> tuple[str, ...]: ...


class Runs(Protocol):
    """`TrainingRuns`."""

    @property
    def policies(self) -> tuple[Any, ...]: ...


class Array(Protocol):
    """A NumPy array, named without importing NumPy."""

    def __array__(self) -> Any: ...


class Transformer(Protocol):
    """A scikit-learn transformer."""

    def transform(self, X: Any, /) -> Any: ...


EnvLike = str | Env | Callable[[], Env]
Table = Array | Sequence[float] | Sequence[Sequence[Any]] | Mapping[Any, Any]
Policy = (
    Callable[[Any], Any]
    | Model
    | Session
    | BatchActions
    | BatchProbabilities
    | Columns
    | Table
    | str  # "random", or the path of a saved model
    | PathLike[str]
)
Features = Literal["auto", "tile", "pca", "onehot"] | Transformer | Callable[[Any], Any]
Metrics = Mapping[str, str | Callable[[Any], Any]]
VarianceReduction = bool | Literal["auto"]
OffPolicy = Literal["auto", "simulator", "direct"]
