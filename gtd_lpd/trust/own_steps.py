"""From the steps that a policy took itself to its values and their score."""

from dataclasses import replace

from gtd_lpd.data import Transitions
from gtd_lpd.data.episodes import Stream
from gtd_lpd.data.frames import Frames
from gtd_lpd.mspbe.fitting.fit import fit_values
from gtd_lpd.mspbe.fitting.plan import Plan
from gtd_lpd.mspbe.images import for_shrunken, for_whole
from gtd_lpd.trust.interval import Outcome, on_policy


def judge_own_steps(
    plan: Plan, data: Transitions, more: Stream | None, frames: Frames, *, by_returns: bool = False
) -> Outcome:
    """Fit and judge steps that are kept as `frames` says."""
    fit = fit_values(for_shrunken(plan, frames, data), data, None, more)
    outcome = on_policy(fit, by_returns=by_returns)
    return replace(outcome, function=for_whole(outcome.function, frames), frames=frames)
