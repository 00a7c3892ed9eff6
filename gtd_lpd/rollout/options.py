"""The options that every kind of run takes."""

from __future__ import annotations

import secrets
import sys
from dataclasses import dataclass
from typing import Any

from gtd_lpd._checks import check_flag, check_int
from gtd_lpd.rollout.parallel.workers import Workers, check_n_jobs


@dataclass(frozen=True)
class RunOptions:
    """As for `collect`, with the seed drawn if none was given."""

    n_steps: int
    seed: int
    workers: Workers
    progress: bool
    deterministic: bool

    @classmethod
    def checked(
        cls, n_steps: Any, seed: Any, n_jobs: Any, progress: Any, deterministic: Any
    ) -> RunOptions:
        """Check what the user gave."""
        if (n_steps := check_int("n_steps", n_steps, minimum=1)) > sys.maxsize:
            raise ValueError(f"n_steps must be at most {sys.maxsize:,}, got {n_steps:,}")
        return cls(
            n_steps,
            secrets.randbits(32) if seed is None else check_int("seed", seed, minimum=0),
            Workers(check_n_jobs(n_jobs)),
            check_flag("progress", progress),
            check_flag("deterministic", deterministic),
        )
