"""The result of comparing policies."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

from gtd_lpd._checks import import_extra
from gtd_lpd._files import PathLike
from gtd_lpd.inference.score import Estimate
from gtd_lpd.results.chart import Chart
from gtd_lpd.results.evaluation import Evaluation, estimate_cells, evidence_cells, start_cells
from gtd_lpd.results.plots import plot_comparison
from gtd_lpd.results.record import Standings, label_of
from gtd_lpd.results.report import write_comparison
from gtd_lpd.results.standings import (
    answer,
    comparison_summary,
    error_text,
    failure,
    gap_bars,
    listed,
    value_bars,
)
from gtd_lpd.results.summary import level_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Standings):
    """The values of several policies, and which of the gaps between them are real.

    `compare_policies` returns one. Print it for a summary, read `winner` for the answer, or write
    a `report` for someone else to read. A gap is called *real* if it is too large to be luck. All
    the policies are judged on the same episodes, so much of their luck cancels in a difference.

    Attributes
    ----------
    results : dict of Evaluation
        Each policy's result, by name. From a log, "logged" is the policy that made the log.
    failures : dict of Exception
        The error that stopped each policy that has no result, by name.

    Examples
    --------
    In this env, one of the two actions tends to lead to the states that pay.

    >>> import gtd_lpd as gl
    >>> policies = {"first": lambda state: 0, "second": lambda state: 1}
    >>> found = gl.compare_policies("gtd_lpd_envs:Graph-v0", policies, n_steps=2000, seed=0)
    >>> found.winner
    'first'
    >>> low, high = found.difference("first", "second").interval
    >>> print(low > 0)
    True
    """

    results: dict[str, Evaluation]

    @property
    def ranking(self) -> list[str]:
        """The names in `results`, best first, but with the `uncovered` ones last."""
        return self._ranking.names

    @property
    def uncovered(self) -> list[str]:
        """The policies whose actions the log holds too little of. They neither win nor lose."""
        return list(self._ranking.uncovered)

    @property
    def winner(self) -> str | None:
        """The policy that `beats` every other covered one; None if the data cannot tell."""
        return self._ranking.winner

    def difference(self, a: str, b: str) -> Estimate:
        """Return the score of `a` minus that of `b`, with its confidence interval."""
        self._check_pair(a, b)
        return self._ranking.differences[a, b]

    def beats(self, a: str, b: str) -> bool:
        """Return whether `a` is really better than `b`, allowing for the number of pairs."""
        self._check_pair(a, b)
        return (a, b) in self._ranking.real

    def robustness(self, a: str, b: str) -> float:
        """Return how strong a hidden cause would have to be to erase the gap, from 0 to 1.

        A hidden cause is something that the log does not record, but that affected both the
        actions and the rewards. This is the share of the variation in both that it would have to
        explain, out of what the observations leave unexplained. Over several steps, the cause is
        taken to arise afresh at each. In an env, or with logged probabilities, this is 1.
        """
        self._check_pair(a, b)
        return self._robustness(a, b)

    def to_dict(self) -> dict[str, Any]:
        """Return the answer, the ranking, every difference and each result's `to_dict()`."""
        chances, race = self._ranking.improvement, self._ranking.race
        return {
            **({"race": {"ending": race[0], "dropped": race[1]}} if race else {}),
            "answer": answer(self),
            "winner": self.winner,
            "ranking": self.ranking,
            "score": self._first._score,
            "lower_is_better": self._ranking.lower_is_better,
            "uncovered": self.uncovered,
            "failures": {name: error_text(error) for name, error in self.failures.items()},
            "differences": [
                {"a": a, "b": b, **asdict(self.difference(a, b))}
                | {"real": self.beats(a, b), "robustness": self.robustness(a, b)}
                | ({"probability_of_improvement": chances[a, b]} if (a, b) in chances else {})
                for a, b in combinations(self.ranking, 2)
            ],
            "results": {name: result.to_dict() for name, result in self.results.items()},
        }

    def to_frame(self) -> DataFrame:
        """Return a pandas DataFrame with one row a policy, indexed by name, in the `ranking`.

        It has the columns of `Evaluation.to_frame`. "difference" is the ranked score less that of
        the "baseline", which is "logged", or in an env the first of the ranking. "better" and
        "worse" say whether that gap is real. Policies that failed come last, with their "error".
        """
        pandas = import_extra("pandas", extra="logs", purpose="to_frame")
        base, rows = self._baseline or self.ranking[0], {}
        for name in self.ranking:
            gap = Estimate(0.0, (0.0, 0.0)) if name == base else self.difference(name, base)
            rows[name] = {
                **start_cells(self.results[name]),
                "baseline": base,
                **estimate_cells("difference", gap),
                "better": (name, base) in self._ranking.real,
                "worse": (base, name) in self._ranking.real,
                **evidence_cells(self.results[name]),
                "error": None,
            }
        for name, error in self.failures.items():
            flags = dict.fromkeys(("better", "worse", "covered"), False)
            rows[name] = {"baseline": base, **flags, "error": error_text(error)}
        return pandas.DataFrame(list(rows.values()), index=pandas.Index(list(rows), name="policy"))

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the scores and their differences, each with its interval.

        In an env, it also draws each episode's score, and the differences episode by episode.

        Parameters
        ----------
        path : optional
            An image file to write. Without one, the figure is left open in pyplot.
        """
        interval = f"with its {level_of(self._first)} interval"
        charts = {
            f"{label_of(self._first._score)}, {interval}": Chart(value_bars(self)),
            f"paired difference, {interval}": Chart(gap_bars(self), zero=True),
        }
        return plot_comparison(self, charts, path)

    def report(self, path: PathLike) -> None:
        """Write one HTML file for a reader who knows no reinforcement learning.

        From a log, it leads with the gain over current practice, which is the policy that made
        the log. It needs no network. An existing file is replaced only if it is a report.
        """
        write_comparison(self, path)

    def __repr__(self) -> str:
        return comparison_summary(self).as_text()

    def _repr_html_(self) -> str:
        return comparison_summary(self).as_html()

    def _check_pair(self, a: str, b: str) -> None:
        for name in a, b:
            if not isinstance(name, str):
                raise TypeError(f"a policy is given by its name, got {type(name).__name__}")
            if name in self.failures:
                raise ValueError(f"there is no result, as {failure(name, self.failures[name])}")
            if name not in self.results:
                raise ValueError(f"no policy is named {name!r}; there are {listed(self.ranking)}")
        if a == b:
            raise ValueError(f"a difference needs two policies, got {a!r} twice")
