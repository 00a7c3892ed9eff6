"""The fit as a scikit-learn estimator."""

from typing import Any, Self, Unpack

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gtd_lpd._arrays import Vector
from gtd_lpd._options import FitOptions, lists_fit_options, with_defaults
from gtd_lpd.data import Transitions
from gtd_lpd.data.clock import check_times, with_steps_left
from gtd_lpd.features.encoder import pack_finite
from gtd_lpd.mspbe.fitting.fit import fit_values
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.moments.build import check_transitions


class MSPBEEstimator(BaseEstimator):
    """A linear value function that minimises the mean squared projected Bellman error.

    Attributes
    ----------
    weights_ : (n_features,) array
        The weight of each feature.
    featurizer_ : transformer
        The fitted features.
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
        check_transitions(data)
        fit = fit_values(Plan.of(self.get_params(deep=False)), data)
        self._encoder, self._layout, self._horizon = fit.encoder, data.layout, fit.horizon
        self.featurizer_, self.weights_ = fit.encoder.public, fit.solve.weights
        self.converged_, self.n_iter_ = fit.solve.converged, fit.solve.n_iter
        self.mode_, self.mspbe_ = fit.solve.mode, fit.solve.mspbe
        return self

    def predict(self, obs: Any, *, t: Any = 0) -> Vector:
        """Return the value of each observation in a batch; with a horizon, at step `t`."""
        check_is_fitted(self, "weights_")
        packed = pack_finite(self._layout, obs)
        inputs = with_steps_left(packed, check_times(t, self._horizon, len(packed)), self._horizon)
        return self._encoder.map_rows(inputs, lambda rows: rows @ self.weights_)
