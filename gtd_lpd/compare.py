"""The pipeline for several policies: give them the same episodes, judge each, and pair them."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any, Unpack

from gtd_lpd._checks import check_flag
from gtd_lpd._notes import keeping_notes
from gtd_lpd._options import lists_fit_options
from gtd_lpd._progress import showing_progress
from gtd_lpd._types import OffPolicy, Policy
from gtd_lpd.comparing.attempts import Judged, attempt_all, conclude
from gtd_lpd.comparing.inputs import check_policies, check_unused, doubt_costs, is_env
from gtd_lpd.data.episodes import Episodes
from gtd_lpd.data.transitions import as_read, check_has_actions
from gtd_lpd.estimators.choice import check_route, learn_ahead
from gtd_lpd.evaluate import LogFitOptions, evaluate
from gtd_lpd.features.auto import takes_shrunken
from gtd_lpd.logs.options import split_options
from gtd_lpd.logs.streaming import open_log
from gtd_lpd.mspbe.plan import Plan
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.policies.adapt import model_settings
from gtd_lpd.policies.kinds import check_policy, columns_of
from gtd_lpd.results import Comparison
from gtd_lpd.results.assess import assess
from gtd_lpd.results.record import LOGGED, call_text
from gtd_lpd.rollout.paired import PairedRun, collect_paired
from gtd_lpd.rollout.run import RunOptions
from gtd_lpd.rollout.shelf import Shelf
from gtd_lpd.rollout.workers import Workers

_N_STEPS = 100_000  # as in evaluate_policy


@lists_fit_options
def compare_policies(
    source: Any,
    policies: Mapping[str, Policy],
    *,
    n_steps: int | None = None,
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
        One that fails is left out with a warning, and its error is kept in `failures`.
    n_steps : int, default 100,000
        In an env, roughly how many steps each policy takes. All get the same number of episodes.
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
        True if the rewards are costs. Values and differences keep their signs, and the lowest
        ranks first. If it is left out, a column that is named like a cost gets a warning.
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
    plan, from_env = Plan.of(fitting), is_env(source)
    check_policies(policies, from_env=from_env)
    steps = _N_STEPS if n_steps is None else n_steps
    run = RunOptions.checked(steps, seed, n_jobs, progress, deterministic)
    given: dict[str, Any] = {"deterministic": None if deterministic else False}
    check_route(off_policy, None)
    if lower_is_better is not None:
        given["lower_is_better"] = check_flag("lower_is_better", lower_is_better)
    given["off_policy"] = None if off_policy == "auto" else off_policy
    if from_env:
        check_unused(reading, "reading a log")
        check_unused({"off_policy": given["off_policy"]}, "evaluating from a log")
        given |= {"n_steps": run.n_steps, "seed": run.seed}
        shared: dict[str, Any] = {"n_steps": run.n_steps, "seed": run.seed, "progress": progress}
        shared |= {
            "n_jobs": n_jobs,
            "deterministic": deterministic,
            "shrink": takes_shrunken(plan.features),
        }
        with closing(Shelf()) as shelf:
            runs = collect_paired(source, policies, shelf=shelf, **shared)
            # Workers on other machines could not read the files.
            workers = Workers(1) if shelf.has_files else run.workers
            with showing_progress(progress):
                attempts = attempt_all(partial(_judge_run, plan), runs, workers)
    else:
        check_unused({"n_steps": n_steps}, "running an env")
        kept = columns_of(*policies.values())
        with (
            keeping_notes() as notes,
            open_log(source, reading, n_jobs=n_jobs, progress=progress, kept=kept) as log,
            showing_progress(progress),
        ):
            if lower_is_better is None:
                doubt_costs(log.held)
            check_has_actions(log.held)
            prepared = Prepared.of(plan, log, off_policy=[False, True])
            prepared.share_rows()
            if not all(map(columns_of, policies.values())):  # or else none could be simulated
                learn_ahead(prepared, off_policy)
            judge = partial(_judge_on_log, log, prepared, tuple(notes), deterministic, off_policy)
            # The workers of a streamed log are busy reading it.
            workers = Workers(1) if log.more else run.workers
            attempts = attempt_all(judge, {**policies, LOGGED: None}, workers)
    given |= {"gamma": plan.gamma, **options}
    call = call_text("compare_policies", [source, policies], given)
    return conclude(attempts, call, bool(lower_is_better))


def _judge_run(plan: Plan, name: str, run: PairedRun | Exception) -> Judged:
    if isinstance(run, Exception):
        raise run
    with keeping_notes(into=list(run.notes)) as notes:
        outcome = evaluate(run.episodes, plan, paired=True)
        return assess(outcome, run.settings, notes), outcome.paired or outcome.score


def _judge_on_log(
    log: Episodes,
    prepared: Prepared,
    told: Sequence[str],
    deterministic: bool,
    off_policy: str,
    name: str,
    policy: Policy | None,
) -> Judged:
    if name != LOGGED:
        check_policy(policy)
    options: dict[str, Any] = {"deterministic": deterministic, "off_policy": off_policy}
    with keeping_notes(into=list(told)) as notes:
        outcome = evaluate(log, prepared.plan, policy, prepared=prepared, **options)
        settings = model_settings(policy, deterministic)
        return assess(outcome, settings, notes, as_read(log.held)), outcome.score
