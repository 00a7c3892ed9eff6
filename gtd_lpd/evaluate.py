"""The pipeline, and the functions that take one policy through it.

env + policy --collect--+
                        +--> Episodes --features--> A, b, C --LPD--> Fit --> Terms --> Score
log ------------read----+
"""

from dataclasses import replace
from typing import Any, Unpack

from gtd_lpd._files import PathLike
from gtd_lpd._notes import keeping_notes
from gtd_lpd._options import FitOptions, lists_fit_options
from gtd_lpd._progress import showing_progress
from gtd_lpd._threads import one_blas_thread
from gtd_lpd._types import EnvLike, Features, OffPolicy, Policy
from gtd_lpd.data.episodes import Episodes
from gtd_lpd.data.transitions import as_read
from gtd_lpd.estimators.action_values import QFunction
from gtd_lpd.estimators.choice import check_route, estimator_for
from gtd_lpd.estimators.outcome import Outcome
from gtd_lpd.features.auto import takes_shrunken
from gtd_lpd.logs.options import ReadOptions, split_options
from gtd_lpd.logs.streaming import open_log
from gtd_lpd.mspbe.fit import fit_values
from gtd_lpd.mspbe.plan import Plan
from gtd_lpd.mspbe.prepared import Prepared
from gtd_lpd.policies.adapt import model_settings
from gtd_lpd.policies.files import opened
from gtd_lpd.policies.kinds import check_order, columns_of
from gtd_lpd.policies.target import Target
from gtd_lpd.results import Evaluation, storage
from gtd_lpd.results.assess import assess
from gtd_lpd.results.record import call_text
from gtd_lpd.rollout import Rollout, check_policy


def evaluate(
    episodes: Episodes,
    plan: Plan,
    policy: Policy | None = None,
    *,
    deterministic: bool = True,
    off_policy: str = "auto",
    paired: bool = False,
    prepared: Prepared | None = None,
) -> Outcome:
    """Return the values and the score of `policy`, or else of the one that made the episodes.

    Every entry point comes here. Comparisons pass `paired` for episodes of an env that all the
    policies met, and `prepared` to share one log's featurizers and simulators.
    """
    target = None if policy is None else Target.of(policy, episodes.held, deterministic)
    prepared = prepared or Prepared.of(plan, episodes, off_policy=[target is not None])
    estimator = estimator_for(prepared, target, off_policy, paired=paired)
    fitted = fit_values(estimator.prepared, estimator.candidates())
    with one_blas_thread():
        return estimator.judge(fitted)


@lists_fit_options
def evaluate_policy(
    env: EnvLike,
    policy: Policy,
    *,
    n_steps: int = 100_000,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
    deterministic: bool = True,
    behavior_policy: Policy | None = None,
    off_policy: OffPolicy = "auto",
    **options: Unpack[FitOptions],
) -> Evaluation:
    """Run a policy in an env, and return its value function.

    Parameters
    ----------
    env : env, vector env, str or callable
        A Gymnasium env, its id, or a function that makes it.
    policy : policy
        A function from an observation to an action, a trained model, or any other form that
        `collect` takes.
    n_steps : int
        How many steps to run. Long runs are streamed, so memory does not grow with this.
    seed : int, optional
        Makes the run repeatable.
    n_jobs : int, optional
        The number of worker processes, or -1 for one on each core.
    progress : bool
        Show a progress bar, if stderr is a terminal.
    deterministic : bool
        Take a model's most likely action. If False, draw its actions at random.
    behavior_policy : policy, optional
        Run this policy instead, and evaluate `policy` from what it did.
    off_policy : {"auto", "simulator", "direct"}
        With a `behavior_policy`, as for `evaluate_transitions`.
    **options

    Returns
    -------
    Evaluation
        The values, with the evidence on their error.

    Warns
    -----
    EvaluationWarning, sklearn.exceptions.ConvergenceWarning
        If the values may be wrong.

    Examples
    --------
    This walk starts in the middle of five states, and leaving on the right pays 1.

    >>> import gtd_lpd as gl
    >>> right = lambda state: 1
    >>> result = gl.evaluate_policy("gtd_lpd_envs:RandomWalk-v0", right, gamma=0.9, n_steps=300)
    >>> print(f"{result.start_value:.2f}")
    0.81
    >>> result.value([2, 3, 4]).round(2)
    array([0.81, 0.9 , 1.  ])
    """
    check_order(env)
    check_policy(policy)
    plan = Plan.of(options)
    check_route(off_policy, None if behavior_policy is not None else "behavior_policy")
    actor, target = (policy, None) if behavior_policy is None else (behavior_policy, policy)
    with (
        keeping_notes() as notes,
        Rollout(
            env,
            actor,
            n_steps=n_steps,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
            deterministic=deterministic,
            _shrink=target is None and takes_shrunken(plan.features),
        ) as run,
        showing_progress(progress),
    ):
        outcome = evaluate(
            run._episodes(), plan, target, deterministic=deterministic, off_policy=off_policy
        )
        settings = run.settings | model_settings(policy, deterministic)
        result = assess(outcome, settings, notes)
    given = {"n_steps": n_steps, "seed": settings["seed"], "behavior_policy": behavior_policy}
    given |= {"deterministic": settings.get("deterministic"), "gamma": plan.gamma, **options}
    given["off_policy"] = None if off_policy == "auto" else off_policy
    return replace(result, _call=call_text("evaluate_policy", [env, policy], given))


class LogFitOptions(ReadOptions, FitOptions, total=False):
    """How to read a log, and how to fit it."""


@lists_fit_options
def evaluate_transitions(
    data: Any,
    *,
    policy: Policy | None = None,
    off_policy: OffPolicy = "auto",
    deterministic: bool = True,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Unpack[LogFitOptions],
) -> Evaluation:
    """Fit a value function to recorded steps, for the policy that made them or for another.

    Parameters
    ----------
    data : Transitions, or any source of `read_transitions`
        A long log on disk is streamed, so memory does not grow with its length.
    policy : policy, optional
        The policy to evaluate, if not the one that made the data. A `ColumnPolicy` takes its
        actions from the log itself.
    off_policy : {"auto", "simulator", "direct"}
        Whether to run `policy` in a simulator that is learned from the log, or to fit its values
        to the log directly. "auto" takes the simulator where it predicts held-out steps well, but
        not with a table or with features that you chose.
    deterministic : bool
        Take a model's most likely action. If False, draw its actions at random.
    n_jobs : int, optional
        The number of worker processes that read a long log's files or row groups.
    progress : bool
        Show a progress bar, if stderr is a terminal.
    columns, labels, last_row, one_step, encoding, delimiter, decimal
        As for `read_transitions`.
    **options

    Returns
    -------
    Evaluation
        The values, with the evidence on their error.

    Examples
    --------
    A random policy made these steps. What would always going right be worth?

    >>> import gtd_lpd as gl
    >>> data = gl.collect("gtd_lpd_envs:RandomWalk-v0", "random", n_steps=3000, seed=0)
    >>> result = gl.evaluate_transitions(data, policy=lambda state: 1, gamma=0.9)
    >>> print(f"{result.start_value:.1f}", result.covered)
    0.8 True
    """
    reading, fitting = split_options(options)
    plan = Plan.of(fitting)
    check_route(off_policy, None if policy is not None else "policy")
    if policy is not None:
        check_policy(policy)
    with (
        keeping_notes() as notes,
        open_log(data, reading, n_jobs=n_jobs, progress=progress, kept=columns_of(policy)) as log,
        showing_progress(progress),
    ):
        outcome = evaluate(log, plan, policy, deterministic=deterministic, off_policy=off_policy)
        settings = model_settings(policy, deterministic)
        result = assess(outcome, settings, notes, as_read(log.held))
    given = {"policy": policy, **settings, "gamma": plan.gamma, **options}
    given["off_policy"] = None if off_policy == "auto" else off_policy
    return replace(result, _call=call_text("evaluate_transitions", [data], given))


def load(
    path: PathLike, *, features: Features | None = None, policy: Policy | None = None
) -> Evaluation:
    """Read a result that `Evaluation.save` wrote, in this version or an earlier one.

    The file holds no code, so opening it runs nothing. For the same reason it cannot hold your
    own features or policy. Pass those again if `value` needs them; printing never does.

    Parameters
    ----------
    path : str or path
        The .npz file.
    features : optional
        The run's fitted featurizer or feature function, if it was your own.
    policy : optional
        The policy that was evaluated. It is needed if the run fitted action values (a Q fit)
        with features other than a table.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> import gtd_lpd as gl
    >>> result = gl.evaluate_policy("gtd_lpd_envs:RandomWalk-v0", "random", n_steps=5000, seed=0)
    >>> result.save("walk.npz")
    >>> gl.load("walk.npz").start_value == result.start_value
    True
    """
    result = Evaluation(**storage.read(path, features))
    if policy is not None:
        function, settings = result._function, result.settings
        if not isinstance(function, QFunction):
            raise ValueError(f"policy is only for a Q fit, and {path} holds a V fit")
        check_policy(policy)
        policy = opened(policy)
        target = Target(
            policy, function.layout, function.space, settings.get("deterministic", True)
        )
        result = replace(result, _function=replace(function, target=target))
    if result.featurizer is not None and (features is not None or policy is not None):
        storage.check_reproduces(result, path)
    return result
