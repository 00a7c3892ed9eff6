"""Running a policy in an env, on one core or many."""

from gtd_lpd.policies.asking import action_probabilities
from gtd_lpd.policies.kinds import BatchPolicy, ColumnPolicy, StochasticPolicy, check_policy
from gtd_lpd.rollout.run import Rollout, collect

__all__ = [
    "BatchPolicy",
    "ColumnPolicy",
    "Rollout",
    "StochasticPolicy",
    "action_probabilities",
    "check_policy",
    "collect",
]
