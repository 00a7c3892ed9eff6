"""What is asked of a run in an env, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gtd_lpd._checks import check_choice, check_flag, check_int
from gtd_lpd._options import FIT_OPTIONS, N_STEPS, check_question, check_unused, with_defaults
from gtd_lpd.inference.stopping import Precision
from gtd_lpd.rollout.scoring import OWN_SCORES, SUCCESS, Scoring, check_metrics

if TYPE_CHECKING:
    from gtd_lpd.mspbe.plan import Plan

START_VALUE = "start_value"
_WITHOUT_A_FIT = ("gamma", "horizon", "level", "features")


@dataclass(frozen=True)
class Goal:
    """The options that `evaluate_policy` and `compare_policies` share.

    Attributes
    ----------
    plan
        None if nothing is to be fitted.
    corrects, resets_any_env
        Whether to take luck out of the means, and whether any env may be reset further for that.
    """

    plan: Plan | None
    scoring: Scoring
    level: float
    score: str
    n_episodes: int | None
    precision: Precision | None
    corrects: bool
    resets_any_env: bool
    race: bool = False
    lower_is_better: bool = False

    @classmethod
    def of(
        cls,
        given: Mapping[str, Any],
        *,
        n_steps: int | None,
        n_episodes: Any,
        metrics: Any,
        score: Any,
        precision: Any,
        variance_reduction: Any,
    ) -> Goal:
        """Check what the user gave. `given` are the fit options."""
        options, plan = with_defaults(given), None
        if not (isinstance(variance_reduction, str) and variance_reduction == "auto"):
            try:
                variance_reduction = check_flag("variance_reduction", variance_reduction)
            except TypeError:
                raise ValueError(
                    f"variance_reduction must be 'auto', True or False, got {variance_reduction!r}"
                ) from None
        if options["features"] is None:
            changed = [name for name in given if given[name] != FIT_OPTIONS[name].default]
            unused = {name: name not in _WITHOUT_A_FIT for name in changed}
            unused["variance_reduction"] = variance_reduction is True
            check_unused(unused, "a fit, and features=None makes none")
        else:
            from gtd_lpd.mspbe.plan import Plan  # here, since scores alone need no scikit-learn

            plan = Plan.of(options)
        gamma, horizon, level = check_question(options)
        if n_episodes is not None:
            n_episodes = check_int("n_episodes", n_episodes, minimum=1)
            if n_steps is not None and n_steps is not N_STEPS:
                raise ValueError("n_episodes takes the place of n_steps: pass only one of them")
        metrics = check_metrics(metrics)
        return cls(
            plan,
            Scoring(gamma, horizon, metrics, fits=plan is not None),
            level,
            _checked_score(score, metrics, fits=plan is not None),
            n_episodes,
            None if precision is None else Precision.of(precision),
            corrects=plan is not None and variance_reduction is not False,
            resets_any_env=variance_reduction is True,
        )

    @property
    def shrinks(self) -> bool:
        """Whether images can be shrunken as they are recorded. A metric gets them whole."""
        if self.plan is None or self.scoring.has_functions:
            return False
        from gtd_lpd.features.auto import takes_shrunken

        return takes_shrunken(self.plan.features)


def _checked_score(score: Any, metrics: Mapping[str, Any], *, fits: bool) -> str:
    if score is None:
        return START_VALUE if fits else "return"
    check_choice("score", score, dict.fromkeys([START_VALUE, *OWN_SCORES, SUCCESS, *metrics]))
    if score == START_VALUE and not fits:
        raise ValueError(
            "score='start_value' counts what would follow a time limit, which needs a fit: pass "
            "score='discounted_return', or leave out features=None"
        )
    return score
