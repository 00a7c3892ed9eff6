"""The pipeline for several policies: give them the same episodes, judge each, and pair them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

from gtd_lpd._checks import check_flag
from gtd_lpd._notes import keeping_notes
from gtd_lpd._options import N_STEPS, check_route, check_unused, lists_fit_options
from gtd_lpd._progress import showing_progress
from gtd_lpd._types import Metrics, OffPolicy, Policy, Runs, VarianceReduction
from gtd_lpd.data.episodes import Episodes
from gtd_lpd.data.transitions import as_read, check_has_actions
from gtd_lpd.evaluate import LogFitOptions, evaluate
from gtd_lpd.logs.options import ReadOptions, split_options
from gtd_lpd.policies.adapt import model_settings
from gtd_lpd.policies.kinds import check_policy, columns_of
from gtd_lpd.results import Comparison
from gtd_lpd.results.record import LOGGED, call_text
from gtd_lpd.rollout.run import RunOptions
from gtd_lpd.rollout.workers import Workers
from gtd_lpd.running.attempts import attempt_all, conclude
from gtd_lpd.running.contest import Verdict, contest
from gtd_lpd.running.goal import START_VALUE, Goal
from gtd_lpd.running.inputs import check_policies, doubt_costs, is_env
from gtd_lpd.running.judge import Judged

# The fit's modules are imported where they are used, since scores alone need no scikit-learn.
if TYPE_CHECKING:
    from gtd_lpd.mspbe.plan import Plan
    from gtd_lpd.mspbe.prepared import Prepared


@lists_fit_options
def compare_policies(
    source: Any,
    policies: Mapping[str, Policy | Runs],
    *,
    n_steps: int | None = None,
    n_episodes: int | None = None,
    metrics: Metrics | None = None,
    score: str | None = None,
    precision: float | str | None = None,
    race: bool = False,
    variance_reduction: VarianceReduction = "auto",
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
    deterministic: bool = True,
    off_policy: OffPolicy = "auto",
    lower_is_better: bool | None = None,
    **options: Unpack[LogFitOptions],
) -> Comparison:
    """Evaluate several policies on the same episodes, and say which gaps between them are real.

    Parameters
    ----------
    source : env or log
        An env as `evaluate_policy` takes it, or a log as `evaluate_transitions` does.
        In an env, the policies meet the same start states and random numbers. From a log, each is
        fitted to the same steps, and the policy that made them joins as "logged".
    policies : dict from names to policies
        One that fails is left out with a warning, and its error is kept in `failures`. In an
        env, `TrainingRuns` stands for an algorithm.
    n_steps : int, default 100,000
        In an env, roughly how many steps each policy takes. All get the same number of episodes.
    n_episodes, metrics, variance_reduction
        In an env, as for `evaluate_policy`.
    score : str, optional
        In an env, what is ranked. The choices are those of `evaluate_policy`.
    precision : float or str, optional
        In an env, stop once every difference is known to within this either way. A percentage is
        of the leader's score. `n_steps` or `n_episodes` is then a cap.
    race : bool
        In an env, drop each policy once it is beaten. The run ends at a winner, when those that
        are left are within `precision` of each other, or at the cap.
    seed : int, optional
        Makes the run of an env repeatable. Fits to a log are the same whatever the seed.
    n_jobs : int, optional
        The number of worker processes, or -1 for one on each core.
    progress : bool
        Show a progress bar, if stderr is a terminal.
    deterministic : bool
        Take a model's most likely action. If False, draw its actions at random.
    off_policy : {"auto", "simulator", "direct"}
        From a log, as for `evaluate_transitions`. Any simulator is learned once for all.
    lower_is_better : bool, optional
        True if the rewards, or the score, are costs. Values and differences keep their signs, and
        the lowest ranks first. If it is left out, a column named like a cost gets a warning.
    columns, labels, last_row, one_step, encoding, delimiter, decimal
        As for `read_transitions`.
    **options

    Returns
    -------
    Comparison
        Each policy's result, and the differences between them.

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> data = gl.collect("gtd_lpd_envs:RandomWalk-v0", "random", n_steps=3000, seed=0)
    >>> found = gl.compare_policies(data, {"left": lambda state: 0, "right": lambda state: 1})
    >>> found.ranking
    ['right', 'logged', 'left']
    >>> found.beats("right", "logged")
    True
    """
    reading, fitting = split_options(options)
    asked: dict[str, Any] = {"n_episodes": n_episodes, "metrics": metrics, "score": score}
    asked |= {"precision": precision, "variance_reduction": variance_reduction}
    goal, from_env = Goal.of(fitting, n_steps=n_steps, **asked), is_env(source)
    check_policies(policies, from_env=from_env)
    steps = N_STEPS if n_steps is None else n_steps
    run = RunOptions.checked(steps, seed, n_jobs, progress, deterministic)
    check_route(off_policy, None)
    asked["race"] = check_flag("race", race) or None
    asked["variance_reduction"] = None if variance_reduction == "auto" else variance_reduction
    given = asked | {"deterministic": None if deterministic else False}
    if lower_is_better is not None:
        given["lower_is_better"] = lower_is_better = check_flag("lower_is_better", lower_is_better)
    given["off_policy"] = None if off_policy == "auto" else off_policy
    if from_env:
        check_unused(reading, "reading a log")
        check_unused({"off_policy": given["off_policy"]}, "evaluating from a log")
        given |= {"n_steps": None if n_episodes else run.n_steps, "seed": run.seed}
        goal = replace(goal, race=bool(race), lower_is_better=bool(lower_is_better))
        verdict = contest(source, policies, goal, run, evaluate)
    else:
        own = {"n_steps": n_steps, **asked, "features=None": goal.plan is None}
        check_unused(own | {"score": score != START_VALUE and score}, "running an env")
        assert goal.plan is not None
        verdict = _on_log(source, policies, reading, goal.plan, run, off_policy, lower_is_better)
    given |= {"gamma": goal.scoring.gamma, **options}
    call = call_text("compare_policies", [source, policies], given)
    return conclude(verdict.attempts, call, bool(lower_is_better), verdict.ranking)


def _on_log(
    source: Any,
    policies: Mapping[str, Any],
    reading: ReadOptions,
    plan: Plan,
    run: RunOptions,
    off_policy: str,
    lower_is_better: bool | None,
) -> Verdict:
    from gtd_lpd.estimators.choice import learn_ahead
    from gtd_lpd.logs.streaming import open_log
    from gtd_lpd.mspbe.prepared import Prepared

    kept = columns_of(*policies.values())
    with (
        keeping_notes() as notes,
        open_log(source, reading, n_jobs=run.n_jobs, progress=run.progress, kept=kept) as log,
        showing_progress(run.progress),
    ):
        if lower_is_better is None:
            doubt_costs(log.held)
        check_has_actions(log.held)
        prepared = Prepared.of(plan, log, off_policy=[False, True])
        prepared.share_rows()
        if not all(map(columns_of, policies.values())):  # or else none could be simulated
            learn_ahead(prepared, off_policy)
        judge = partial(_judge_on_log, log, prepared, tuple(notes), run.deterministic, off_policy)
        # The workers of a streamed log are busy reading it.
        workers = Workers(1) if log.more else run.workers
        return Verdict(attempt_all(judge, {**policies, LOGGED: None}, workers))


def _judge_on_log(
    log: Episodes,
    prepared: Prepared,
    told: Sequence[str],
    deterministic: bool,
    off_policy: str,
    name: str,
    policy: Policy | None,
) -> Judged:
    from gtd_lpd.results.assess import assess

    if name != LOGGED:
        check_policy(policy)
    options: dict[str, Any] = {"deterministic": deterministic, "off_policy": off_policy}
    with keeping_notes(into=list(told)) as notes:
        outcome = evaluate(log, prepared.plan, policy, prepared=prepared, **options)
        settings = model_settings(policy, deterministic)
        result = assess(outcome, settings, notes, as_read(log.held))
        return Judged(result, {START_VALUE: outcome.score})
