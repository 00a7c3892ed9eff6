"""The pipeline up to A, b and C, and up to the weights, for those who want no more of it."""

from dataclasses import replace
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any, Self, Unpack

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gtd_lpd._arrays import Vector
from gtd_lpd._checks import check_real
from gtd_lpd._options import FitOptions, lists_fit_options, with_defaults
from gtd_lpd._types import Policy
from gtd_lpd.data import Transitions, episodes
from gtd_lpd.data.chain import Chain
from gtd_lpd.data.clock import check_times
from gtd_lpd.data.episodes import Episodes, split_points
from gtd_lpd.evaluate import evaluate
from gtd_lpd.features.encoder import Encoder, pack_finite
from gtd_lpd.mspbe.basis import Basis
from gtd_lpd.mspbe.moments import Moments, moments_of
from gtd_lpd.mspbe.plan import Plan
from gtd_lpd.mspbe.prepared import batch_size
from gtd_lpd.policies.target import Target


class MSPBEEstimator(BaseEstimator):
    """A linear value function that minimises the mean squared projected Bellman error.

    Attributes
    ----------
    weights_ : (n_features,) array
        The weight of each feature.
    featurizer_ : transformer
        The fitted features.
    horizon_ : int or None
        As given, or the step at which episodes terminate if the observations do not show it.
        With one, each step has values of its own, and `predict` takes the step as `t`.
    converged_, n_iter_, mode_, mspbe_
        As in the result of `solve_mspbe`.

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> data = gl.collect("gtd_lpd_envs:RandomWalk-v0", lambda state: 1, n_steps=300, seed=0)
    >>> gl.MSPBEEstimator(gamma=0.9).fit(data).predict([2, 3, 4]).round(2)
    array([0.81, 0.9 , 1.  ])
    """

    @lists_fit_options
    def __init__(self, **options: Unpack[FitOptions]) -> None:
        """It takes the same options as `evaluate_transitions` does for a fit.

        Parameters
        ----------
        **options
        """
        self.__dict__.update(with_defaults(options))

    def fit(self, data: Transitions, y: None = None) -> Self:
        """Fit the value function of the policy that made `data`."""
        _check_transitions(data)
        outcome = evaluate(Episodes(data), Plan.of(self.get_params(deep=False)))
        self._function, solve = outcome.function, outcome.fitted.fit.solve
        self.featurizer_, self.weights_ = outcome.function.features().public, solve.weights
        self.horizon_ = outcome.function.horizon
        self.converged_, self.n_iter_ = solve.converged, solve.n_iter
        self.mode_, self.mspbe_ = solve.mode, solve.mspbe
        return self

    def predict(self, obs: Any, *, t: Any = 0) -> Vector:
        """Return the value of each observation in a batch; with a horizon, at step `t`."""
        check_is_fitted(self, "weights_")
        function = replace(self._function, weights=self.weights_)
        packed = pack_finite(function.layout, obs)
        return function.predict(packed, check_times(t, function.horizon, len(packed)))


def build_moments(
    data: Transitions,
    features: Any,
    *,
    gamma: float = 0.99,
    trace_decay: float = 0.0,
    policy: Policy | None = None,
    deterministic: bool = True,
) -> Moments:
    """Reduce steps to the matrices A, b and C, which `solve_mspbe` takes. No prior is added.

    Parameters
    ----------
    data : Transitions
        The steps.
    features : transformer or callable
        A fitted scikit-learn transformer, or a function of a batch of observations.
    gamma : float
        The discount, from 0 to 1.
    trace_decay : float
        The lambda of eligibility traces, which restart with every episode.
    policy : policy, optional
        The policy to evaluate, if not the one that made the data. Actions must be Discrete. With
        `data.behavior_prob`, A and b have importance ratios, and the weights give V. Without it,
        each action has a copy of the features, and the weights, as (n_features, n_actions), give Q.
    deterministic : bool
        Take a model's most likely action. If False, use its probabilities.

    Returns
    -------
    Moments
        A and C are sparse if the features are. Traces fill A in, and make it dense.

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> data = gl.collect("gtd_lpd_envs:RandomWalk-v0", "random", n_steps=3000, seed=0)
    >>> table = gl.OneHotFeatures(low=0, high=4).fit(data.obs)
    >>> m = gl.build_moments(data, table, gamma=0.9)
    >>> m.A.shape, m.n
    ((5, 5), 3000)
    >>> (m + m).n
    6000
    """
    _check_transitions(data)
    gamma = check_real("gamma", gamma, high=1.0)
    decay = check_real("trace_decay", trace_decay, high=1.0)
    encoder = Encoder.wrap(features, data.layout)
    size = min(batch_size(encoder, data), episodes.MAX_BATCH)
    bounds = split_points(data, size, longest=len(data) if decay > 0 else size)
    target = None if policy is None else _discrete_target(policy, data, deterministic)
    basis = Basis(encoder, gamma, ask=None if target is None else target.ask)
    designs = (basis.design(Chain.of(data[i:j])) for i, j in pairwise(bounds))
    pooled = reduce(add, (moments_of(design, decay, explicit=True) for design in designs))
    return replace(pooled, _gamma=gamma)


def _discrete_target(policy: Policy, data: Transitions, deterministic: bool) -> Target:
    target = Target.of(policy, data, deterministic)
    if not target.space.n_actions:
        raise ValueError(
            "policy needs Discrete actions here, and these are continuous or have too many "
            "combinations, so features of the state cannot hold their effects: use "
            "evaluate_transitions(data, policy=policy, features=features), which learns them"
        )
    return target


def _check_transitions(data: Any) -> None:
    """Raise unless `data` is a Transitions."""
    if not isinstance(data, Transitions):
        raise TypeError(
            f"data must be Transitions, got {type(data).__name__}; use read_transitions for a "
            "file or a table, and collect for an env"
        )
