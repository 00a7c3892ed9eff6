"""Results as pandas DataFrames, with one row a policy. pandas is imported on use."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from gtd_lpd._checks import import_extra
from gtd_lpd.inference.score import Estimate
from gtd_lpd.results.record import Record
from gtd_lpd.results.standings import Standings, baseline, error_text

if TYPE_CHECKING:
    from pandas import DataFrame

_NAN = float("nan")
_MEASURES = ("monte_carlo_return", "mean_episode_return", "holdout_error", "effective_sample_size")


def evaluation_frame(result: Record) -> DataFrame:
    """Return one row."""
    return _pandas().DataFrame([_estimate("start_value", result.estimates["fit"]) | _rest(result)])


def comparison_frame(found: Standings) -> DataFrame:
    """Return the policies in their ranking, and then those that failed."""
    pandas, ranking, rows = _pandas(), found._ranking, {}
    base = baseline(found) or ranking.names[0]
    for name in ranking.names:
        result = found.results[name]
        gap = Estimate(0.0, (0.0, 0.0)) if name == base else ranking.differences[name, base]
        rows[name] = {
            **_estimate("start_value", result.estimates["fit"]),
            "baseline": base,
            **_estimate("difference", gap),
            "better": (name, base) in ranking.real,
            "worse": (base, name) in ranking.real,
            **_rest(result),
            "error": None,
        }
    for name, error in found.failures.items():
        flags = dict.fromkeys(("better", "worse", "covered"), False)
        rows[name] = {"baseline": base, **flags, "error": error_text(error)}
    return pandas.DataFrame(list(rows.values()), index=pandas.Index(list(rows), name="policy"))


def _rest(result: Record) -> dict[str, Any]:
    below, above = result.allowance or (_NAN, _NAN)
    numbers = {"noise": result.noise, "allowance_below": below, "allowance_above": above}
    numbers |= {name: getattr(result, name) for name in _MEASURES}
    row = {"covered": result.covered} | {k: _NAN if v is None else v for k, v in numbers.items()}
    row |= {"n_transitions": result.n_transitions, "n_episodes": result.n_episodes}
    for name in "weighted_is", "doubly_robust":
        if name in result.estimates:
            row |= _estimate(name, result.estimates[name])
    return row


def _estimate(name: str, estimate: Estimate) -> dict[str, float]:
    low, high = estimate.interval
    return {name: estimate.value, f"{name}_low": low, f"{name}_high": high}


def _pandas() -> Any:
    return import_extra("pandas", extra="logs", purpose="to_frame")
