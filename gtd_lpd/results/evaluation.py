"""The result of evaluating a policy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gtd_lpd._arrays import Vector
from gtd_lpd._checks import check_flag, check_real, import_extra
from gtd_lpd._files import PathLike
from gtd_lpd._notes import EvaluationWarning, warn
from gtd_lpd.data.clock import check_times
from gtd_lpd.inference.means import quantile_interval, tail_interval, tail_mean
from gtd_lpd.inference.score import Estimate
from gtd_lpd.results.plots import plot_evaluation
from gtd_lpd.results.record import Record, Samples
from gtd_lpd.results.report import write_evaluation
from gtd_lpd.results.storage import save
from gtd_lpd.results.summary import CROSS_CHECKS, evaluation_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from gtd_lpd.mspbe.function import ValueFunction

F = TypeVar("F", bound="ValueFunction")
_MEASURES = (
    "monte_carlo_return",
    "mean_episode_return",
    "holdout_error",
    "effective_sample_size",
    "n_transitions",
    "n_episodes",
)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Record):
    """What a policy is worth, from its start states and from any other state, and how sure that is.

    `evaluate_policy` and `evaluate_transitions` return one. Print it for a summary, call `value`
    for the values of states, or write a `report` for someone else to read.

    The *return* of an episode is the sum of its rewards, with a reward that comes t steps later
    multiplied by ``gamma ** t``. The *value* of a state is the mean return from that state on. An
    evaluation is *off-policy* if the data were made by another policy than the one evaluated.

    Attributes
    ----------
    scores : dict of Estimate
        In an env, the mean of each score: "return" (with no discount), "discounted_return",
        "length", "success" if the env reports `is_success`, and each of your `metrics`. They stop
        at a time limit. Any luck has been taken out, so they may differ from the plain means.
    episodes : dict of arrays
        In an env, those scores for each episode. If there is a "seed", `env.reset(seed=...)` with
        it replays the episode. With `TrainingRuns`, "run" says whose it was.
    start_value : float
        The mean value of the states in which episodes start. It counts what would have come after
        a time limit. With a `horizon`, this and all the returns below count only that many steps.
        With `features=None`, it is None if a time limit cut any episode off.
    start_interval : (low, high)
        A confidence interval for `start_value`. It stays within what the rewards make possible.
    level : float
        The confidence level of every interval: 0.95 by default.
    noise : float
        How far the interval reaches on each side because of sampling error alone.
    allowance : (below, above)
        How much further it reaches, to allow for bias, for gaps in the data, and for outcomes that
        are skewed or never varied. This and `noise` are None in a result that an older version
        saved.
    observational : bool
        Whether the result assumes that no hidden cause drove both the logged actions and the
        rewards. That is so for an off-policy result that did not use logged action probabilities.
    estimates : dict of Estimate
        "fit" holds `start_value` and its interval. The other entries are checks on it.
        "weighted_is" (importance sampling) and "doubly_robust" need whole episodes with logged
        probabilities. "simulator" is there if the policy was run in a simulator of the log.
        "plain" is the leading score before its luck was taken out, if any was.
    covered : bool
        Whether the data hold enough of what the policy does. If not, the values are a guess. It
        is always True for data that the policy itself made.
    monte_carlo_return, mean_episode_return : float or None
        The mean return of the finished episodes, with and without the discount. These do stop at
        a time limit. Off-policy, they belong to the policy that made the data.
    holdout_error, holdout_spread : float or None
        The root mean squared error with which a fit to four fifths of the episodes predicts the
        returns of the other fifth, and the standard deviation of those returns. Returns are
        noisy, so even exact values would have some error.
    effective_sample_size : float or None
        Off-policy, steps count unequally. This many equal steps would be as informative.
    diagnostics : tuple of str
        Warnings to read before you trust the values.
    converged, n_iter, mode, residual, mspbe, history
        How the solver did, as in the result of `solve_mspbe`.
    n_transitions, n_episodes : int
        The number of steps used, and of episodes that finished in them.
    log_description : str
        How a log was read, as `print(data)` shows it. It is empty if an env was run.
    gamma : float
        The discount.
    settings : dict
        What was run and what was chosen. Some keys are there only where they apply.
        "fitted_start_value" is the value function's own start value, if `start_value` is the mean
        return instead. "time_limit" is a limit that sets `start_value` apart from
        `monte_carlo_return`. "one_step" says that every step ended its episode. "score" names the
        leading score, "extra_resets" counts the further resets, and "plain_steps" is how many
        steps a plain mean would need to be as precise. "runs" has each training run's score.

    Examples
    --------
    A random walk pays more from the states that are nearer to its right end.

    >>> import gtd_lpd as gl
    >>> result = gl.evaluate_policy("gtd_lpd_envs:RandomWalk-v0", "random", n_steps=5000, seed=0)
    >>> low, high = result.start_interval
    >>> print(low < result.start_value < high)
    True
    >>> left, right = result.value([1, 3])
    >>> print(left < right)
    True
    """

    @property
    def featurizer(self) -> Any:
        """The fitted featurizer. In a V fit with no horizon, V is its transform(obs) @ weights."""
        encoder = self._values.encoder if self._values else None
        return None if encoder is None else encoder.public

    def quantile(self, q: float) -> Estimate:
        """Return the score that the share `q` of episodes fall below, with an exact interval.

        It is of the leading score, or of the return if the start value leads.
        """
        outcomes, q = self._outcomes("quantile"), _share("q", q)
        interval = quantile_interval(outcomes, q, self.level, self._bounds)
        return _holding(float(np.quantile(outcomes, q)), interval)

    def cvar(self, share: float, *, lower_is_better: bool | None = None) -> Estimate:
        """Return the mean score of the worst `share` of episodes: the conditional value at risk.

        Parameters
        ----------
        share : float
            Such as 0.05. The score is as for `quantile`.
        lower_is_better : bool, optional
            True for a cost, whose worst episodes are the highest. By default it is False, or in a
            comparison as that was told.
        """
        if lower_is_better is None:
            lower_is_better = self.settings.get("lower_is_better", False)
        sign = -1 if check_flag("lower_is_better", lower_is_better) else 1
        outcomes, share = self._outcomes("cvar"), _share("share", share)
        value = tail_mean(np.sort(sign * outcomes), np.ones(len(outcomes)), share)
        interval = tail_interval(outcomes, share, self.level, self._bounds, highest=sign < 0)
        return _holding(sign * float(value), interval)

    def value(self, obs: Any, *, t: ArrayLike = 0) -> Vector:
        """Return the value of each observation in a batch. It warns of any outside the data.

        Parameters
        ----------
        obs : batch of n observations
        t : int or (n,) ints
            With a horizon, the step at which they are seen, from 0 to horizon - 1.
        """
        function, packed = _at(self._function, obs, t)
        values, covered = function.values(packed)
        _warn_if_outside(covered, timed=function.reach.size > 0)
        return values

    def q_value(self, obs: Any, actions: Any = None, *, t: ArrayLike = 0) -> Vector:
        """Return the action values of a Q fit.

        Parameters
        ----------
        obs : batch of n observations
        actions : batch of n actions, optional
            Discrete or continuous. Without them, the result has a column for each Discrete action.
        t : int or (n,) ints
            As for `value`.

        Returns
        -------
        (n,) or (n, n_actions) array
        """
        from gtd_lpd.estimators.action_values import QFunction
        from gtd_lpd.features.encoder import pack_finite

        if not isinstance(self._function, QFunction):
            raise ValueError(
                "q_value needs a Q fit, and this is a V fit: call evaluate_transitions with a "
                "policy, and with a table or named features, on data that has no behavior_prob"
            )
        (function, packed), space = _at(self._function, obs, t), self._function.space
        if actions is not None:
            actions = pack_finite(space.layout, actions, "actions")
            if len(actions) != len(packed):
                raise ValueError(f"got {len(packed)} observations, but {len(actions)} actions")
        elif not space.n_actions:
            raise ValueError(
                "these actions cannot be listed: give some, as in q_value(obs, actions)"
            )
        values, covered = function.q_values(packed, actions)
        _warn_if_outside(covered)
        return values

    def covers(self, obs: Any, *, t: ArrayLike = 0) -> NDArray[np.bool_]:
        """Return which observations are near enough to the data for their values to be fitted."""
        function, packed = _at(self._function, obs, t)
        return function.raw(packed)[1]

    def to_frame(self) -> DataFrame:
        """Return a pandas DataFrame of one row, so that `pandas.concat` makes a table of runs.

        It holds the start value, its interval and margins, the scores and any cross-checks.
        """
        pandas = import_extra("pandas", extra="logs", purpose="to_frame")
        return pandas.DataFrame([start_cells(self) | evidence_cells(self)])

    def save(self, path: PathLike) -> None:
        """Write one .npz file, whole or not at all. `load` reads it."""
        save(self, path)

    def plot(self, path: PathLike | None = None, *, dims: Sequence[int] | None = None) -> Figure:
        """Draw the values, predicted against observed returns, and the convergence curve.

        In an env it also draws the episodes' scores, and with `features=None` only those.

        Parameters
        ----------
        path : optional
            An image file to write. Without one, the figure is left open in pyplot.
        dims : two ints, optional
            The entries of the observation to map; by default those that matter most.
        """
        return plot_evaluation(self, path, dims)

    def report(self, path: PathLike) -> None:
        """Write one HTML file for a reader who knows no reinforcement learning.

        It needs no network. An existing file is replaced only if it is a report.
        """
        write_evaluation(self, path)

    def __repr__(self) -> str:
        return evaluation_summary(self).as_text()

    def _repr_html_(self) -> str:
        return evaluation_summary(self).as_html()

    @classmethod
    def _of_scores(
        cls, n_steps: int, gamma: float, settings: dict[str, Any], notes: Sequence[str]
    ) -> Evaluation:
        """Return a result with no fit, whose scores are still to be filled in."""
        unknown = ["start_value", "start_interval", *_MEASURES, "holdout_spread", "_values"]
        known: dict[str, Any] = {"n_transitions": n_steps, "gamma": gamma}
        known |= {"settings": {**settings, "features": None, "off_policy": None}}
        known |= {"converged": True, "n_iter": 0, "mode": "", "residual": 0.0, "mspbe": 0.0}
        known |= {"history": np.zeros((0, 2)), "_samples": Samples(*np.zeros((4, 0)))}
        known = dict.fromkeys(unknown) | known
        return cls(**known, diagnostics=tuple(notes))

    def _outcomes(self, method: str) -> Vector:
        if "runs" in self.settings:
            raise ValueError(
                f"{method} needs independent episodes, and those of one training run are alike: "
                "evaluate one of the policies by itself"
            )
        if not len(outcomes := self.episodes.get(self._spread_score, np.zeros(0))):
            raise ValueError(
                f"{method} needs whole episodes of the policy, and this result has none: run the "
                "policy itself in an env, with evaluate_policy"
            )
        return 1.0 * outcomes[-self.settings.get("scored_episodes", 0) :]


def _share(name: str, value: float) -> float:
    if not 0 < check_real(name, value, high=1.0) < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.05, got {value!r}")
    return float(value)


def _holding(value: float, interval: tuple[float, float]) -> Estimate:
    return Estimate(value, (min(interval[0], value), max(interval[1], value)))


def start_cells(result: Record) -> dict[str, float]:
    """Return the start value's cells, which are NaN if there is none."""
    unknown = Estimate(math.nan, (math.nan, math.nan))
    return estimate_cells("start_value", result.estimates.get("fit", unknown))


def estimate_cells(name: str, estimate: Estimate) -> dict[str, float]:
    """Return an estimate as three cells of a DataFrame's row."""
    low, high = estimate.interval
    return {name: estimate.value, f"{name}_low": low, f"{name}_high": high}


def evidence_cells(result: Record) -> dict[str, Any]:
    """Return the cells that follow the start value's. What is missing is NaN, and so numeric."""
    below, above = result.allowance or (None, None)
    row: dict[str, Any] = {"covered": result.covered, "noise": result.noise}
    row |= {"allowance_below": below, "allowance_above": above}
    row |= {name: getattr(result, name) for name in _MEASURES}
    for name in CROSS_CHECKS:
        if name in result.estimates:
            row |= estimate_cells(name, result.estimates[name])
    for name, estimate in result.scores.items():
        row |= estimate_cells(name, estimate)
    return {name: math.nan if cell is None else cell for name, cell in row.items()}


def _at(function: F, obs: Any, t: ArrayLike) -> tuple[F, NDArray[Any]]:
    from gtd_lpd.features.encoder import pack_finite  # here, as scores alone need no scikit-learn

    packed = pack_finite(function.layout, obs)
    return replace(function, t=check_times(t, function.horizon, len(packed))), packed


def _warn_if_outside(covered: NDArray[np.bool_], timed: bool = False) -> None:
    if not covered.all():
        hint = ". Episodes stopped at the horizon, so pass t for a state that comes late" * timed
        warn(
            f"{np.count_nonzero(~covered):,} of {len(covered):,} observations are outside the "
            "data, so their values are only a guess; covers(obs) says which" + hint,
            EvaluationWarning,
        )
