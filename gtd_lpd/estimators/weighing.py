"""The pass over every step that turns its weight and its residual into `Terms`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gtd_lpd._arrays import Additive, Vector
from gtd_lpd.data.chain import Chain
from gtd_lpd.inference.score import Pairing, Score
from gtd_lpd.inference.terms import BlockSums, Terms, WeightedSteps
from gtd_lpd.mspbe.basis import Basis
from gtd_lpd.mspbe.design import Predictions
from gtd_lpd.mspbe.fit import Fitted
from gtd_lpd.mspbe.returns import Returns

Weigh = Callable[[Predictions], WeightedSteps]  # workers are sent one


@dataclass(frozen=True, eq=False)
class Weighed(Additive):
    """The sums over some batches.

    Attributes
    ----------
    terms
        With the estimator's own weights.
    doubly_robust
        With each step weighed by its discount and its episode's ratios so far, if those are logged.
    returns
        For an estimator whose fit has not met these steps.
    steps
        The weights and residuals of the sample's steps, each once.
    """

    terms: Terms
    doubly_robust: Terms | None
    returns: Returns
    steps: WeightedSteps | None

    @classmethod
    def over(cls, fitted: Fitted, weigh: Weigh, of_sample: WeightedSteps | None = None) -> Weighed:
        """Go through all the episodes. Those of a long log are read a second time."""
        fit, episodes, sample = fitted
        first = cls._of(fit.basis, sample, of_sample or weigh(sample), later=False)
        return episodes.sum(partial(cls._of_later, fit.basis, fit.weights, weigh), first)

    @classmethod
    def _of_later(cls, basis: Basis, weights: Vector, weigh: Weigh, batch: Chain) -> Weighed:
        values = basis.predict(basis.design(batch), weights)
        return cls._of(basis, values, weigh(values), later=True)

    @classmethod
    def _of(cls, basis: Basis, values: Predictions, steps: WeightedSteps, later: bool) -> Weighed:
        design, chain = values.design, values.design.chain
        blocks = chain.merged_blocks if later else chain.blocks
        starts = BlockSums.of(blocks, values.states[chain.starts], chain.starts)
        residuals = BlockSums.of(blocks, steps.weights * steps.residuals + steps.other)
        once, robust = steps.weights.reshape(chain.repeats, -1).mean(axis=0), None
        if design.action_terms is not None and design.action_terms.logged_ratios:
            with np.errstate(over="ignore", invalid="ignore"):  # long products of ratios
                errors = np.add.reduceat(design.return_weights * values.td_errors, chain.heads)
            robust = Terms(starts, BlockSums.of(blocks, errors[chain.is_episode], chain.starts))
        return cls(
            Terms(starts, residuals, float(np.abs(once).sum()), float(once @ once)),
            robust,
            Returns.of(chain.untimed, basis.gamma, basis.horizon),
            None if later else WeightedSteps(once, steps.residuals[: len(once)]),
        )

    def score(self, fitted: Fitted, value: float) -> Score:
        """Return this value with the noise of the terms."""
        score = Score.of(value, self.terms, fitted.fit.plan.level, fitted.sample.steps)
        return replace(score, pairing=Pairing(steps=self.steps))
