"""What results hold, down to the call that would repeat them.

`Evaluation` and `Comparison` add the public methods. The fields are here, beneath the summaries,
plots and files that those methods call.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd._options import LEVEL
from gtd_lpd.inference.means import UNBOUNDED, Range
from gtd_lpd.inference.ranking import Ranking
from gtd_lpd.inference.score import Estimate
from gtd_lpd.policies.kinds import ColumnPolicy, TrainingRuns

if TYPE_CHECKING:
    from gtd_lpd.mspbe.function import ValueFunction

LOGGED = "logged"  # in a comparison, the policy that made the log
DIRECT_MODES = ("lstd", "backward induction")  # the solves that are not LPD's
_LABELS = {
    "start_value": "start value",
    "return": "mean return",
    "discounted_return": "discounted return",
    "length": "episode length",
    "success": "success rate",
}
_MOST_ITEMS = 50  # in a call's text; a longer list or dict is data, and not a setting


@dataclass(frozen=True, eq=False)
class Samples:
    """A few states with their values, and a few held-out predictions with their returns."""

    states: NDArray[Any]
    values: Vector
    predicted: Vector
    observed: Vector


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of `Evaluation`, which documents them."""

    start_value: float
    start_interval: tuple[float, float]
    monte_carlo_return: float | None
    mean_episode_return: float | None
    holdout_error: float | None
    holdout_spread: float | None
    effective_sample_size: float | None
    diagnostics: tuple[str, ...]
    converged: bool
    n_iter: int
    mode: str
    residual: float
    mspbe: float
    n_transitions: int
    n_episodes: int
    gamma: float
    settings: dict[str, Any]
    history: Vector = field(metadata={"array": True})
    _values: ValueFunction | None = field(metadata={"array": True})
    _samples: Samples = field(metadata={"array": True})
    estimates: dict[str, Estimate] = field(default_factory=dict)
    covered: bool = True
    level: float = LEVEL
    noise: float | None = None
    allowance: tuple[float, float] | None = None
    observational: bool = False
    log_description: str = ""
    scores: dict[str, Estimate] = field(default_factory=dict)
    episodes: dict[str, NDArray[Any]] = field(default_factory=dict, metadata={"array": True})
    _bounds: Range = field(default=UNBOUNDED, metadata={"array": True})  # of `_spread_score`
    _call: str = field(default="", metadata={"saved": False})  # that repeats the run
    # The command rewords advice, so that it names flags.
    _reword: Callable[[str], str] = field(default=str, metadata={"saved": False})

    @property
    def weights(self) -> Vector:
        """One weight a feature; with a copy for each action, (n_features, n_actions) flat."""
        return self._function.weights

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes that are not arrays."""
        plain = {f.name: getattr(self, f.name) for f in fields(self) if not f.metadata}
        for key in "estimates", "scores":
            plain[key] = {name: asdict(estimate) for name, estimate in plain[key].items()}
        return plain

    @property
    def _function(self) -> ValueFunction:
        if self._values is None:
            raise ValueError(
                "this result is the mean over TrainingRuns, so it has no value function: evaluate "
                "one of its policies by itself"
                if "runs" in self.settings
                else "this result has no value function, since features=None fits none: evaluate "
                "the policy again without that option"
            )
        return self._values

    @property
    def _score(self) -> str:
        """The name of the score that leads."""
        return self.settings.get("score", "start_value")

    @property
    def _leading(self) -> Estimate:
        return self.estimates["fit"] if self._score == "start_value" else self.scores[self._score]

    @property
    def _spread_score(self) -> str:
        """The score whose single episodes are shown. An episode has no start value of its own."""
        return "return" if self._score == "start_value" else self._score


def label_of(score: str) -> str:
    """Return what the mean of a score is called."""
    return _LABELS.get(score, score)


@dataclass(frozen=True, eq=False, repr=False)
class Standings:
    """The fields of `Comparison`, which documents them."""

    results: Mapping[str, Record]
    failures: dict[str, Exception]
    _ranking: Ranking
    _call: str

    @property
    def _first(self) -> Record:
        """A result, for the settings that all of them share."""
        return next(iter(self.results.values()))

    @property
    def _baseline(self) -> str | None:
        """The name of the policy that made the log, if there is a log and that has a result."""
        from_log = LOGGED in self.results and "env" not in self.results[LOGGED].settings
        return LOGGED if from_log else None

    def _robustness(self, a: str, b: str) -> float:
        """Return how strong a hidden cause would have to be; 1 if none could bias these two."""
        observational = self.results[a].observational or self.results[b].observational
        return self._ranking.robustness[frozenset((a, b))] if observational else 1.0


def call_text(function: str, arguments: Sequence[Any], options: Mapping[str, Any]) -> str:
    """Return Python for a call. Functions stand in it by name, and other objects by kind."""
    shown = (name for name, value in options.items() if value is not None or name == "features")
    given = [f"{name}={_text(options[name])}" for name in shown]
    lines = "".join(f"    {each},\n" for each in [*map(_text, arguments), *given])
    return f"gl.{function}(\n{lines})"


def _text(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, list | tuple) and len(value) <= _MOST_ITEMS:
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, Mapping) and len(value) <= _MOST_ITEMS:
        return "{" + ", ".join(f"{_text(k)}: {_text(v)}" for k, v in value.items()) + "}"
    if isinstance(value, TrainingRuns):
        return f"gl.TrainingRuns({_text(value.policies)})"
    if isinstance(value, ColumnPolicy):
        return f"gl.ColumnPolicy({_text(value.columns)})"
    if hasattr(value, "get_params") and hasattr(value, "transform"):
        return " ".join(repr(value).split())
    return str(getattr(value, "__name__", f"<{type(value).__name__}>"))
