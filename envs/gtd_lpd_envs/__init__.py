"""Gymnasium envs, exact values and reference policies for testing policy evaluation.

Importing the package registers BairdStar-v0, BoyanChain-v0, Graph-v0, RandomMDP-v0 and
RandomWalk-v0.
"""

from gtd_lpd_envs.batched.make import make_batched
from gtd_lpd_envs.finite.registration import register_envs as _register_envs
from gtd_lpd_envs.finite.values import exact_values
from gtd_lpd_envs.policies.reference import reference_policy

__all__ = ["exact_values", "make_batched", "reference_policy"]

_register_envs()
