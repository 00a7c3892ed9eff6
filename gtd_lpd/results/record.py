"""An evaluation's contents, as storage, plots and the summary see them."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from numpy.typing import NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd._options import LEVEL
from gtd_lpd.inference.score import Estimate
from gtd_lpd.mspbe.function import ValueFunction
from gtd_lpd.mspbe.induction import Induction

DIRECT_MODES = ("lstd", Induction.mode)  # the solves that are not LPD's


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
    _function: ValueFunction = field(metadata={"array": True})
    _samples: Samples = field(metadata={"array": True})
    estimates: dict[str, Estimate] = field(default_factory=dict)
    covered: bool = True
    level: float = LEVEL
    noise: float | None = None
    allowance: tuple[float, float] | None = None
    observational: bool = False
    log_description: str = ""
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
        return plain | {"estimates": {name: asdict(e) for name, e in self.estimates.items()}}
