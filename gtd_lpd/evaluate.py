"""The pipeline, and the functions that take one policy through it.

env + policy --collect--+
                        +--> Episodes --features--> A, b, C --LPD--> Fit --> Terms --> Score
log ------------read----+
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

from gtd_lpd._files import PathLike
from gtd_lpd._notes import keeping_notes
from gtd_lpd._options import N_STEPS, FitOptions, check_route, check_unused, lists_fit_options
from gtd_lpd._progress import showing_progress
from gtd_lpd._threads import one_blas_thread
from gtd_lpd._types import EnvLike, Features, Metrics, OffPolicy, Policy, Runs, VarianceReduction
from gtd_lpd.data.episodes import Episodes
from gtd_lpd.data.transitions import as_read
from gtd_lpd.logs.options import ReadOptions, split_options
from gtd_lpd.policies.adapt import model_settings
from gtd_lpd.policies.kinds import TrainingRuns, check_order, check_policy, columns_of
from gtd_lpd.results import Evaluation, storage
from gtd_lpd.results.record import call_text
from gtd_lpd.rollout.run import Rollout, RunOptions
from gtd_lpd.rollout.sources import is_vector_object
from gtd_lpd.running.attempts import only_result
from gtd_lpd.running.contest import contest
from gtd_lpd.running.goal import Goal

# The fit's modules are imported where they are used, since scores alone need no scikit-learn.
if TYPE_CHECKING:
    from gtd_lpd.estimators.outcome import Outcome
    from gtd_lpd.mspbe.plan import Plan
    from gtd_lpd.mspbe.prepared import Prepared


def evaluate(
    episodes: Episodes,
    plan: Plan,
    policy: Policy | None = None,
    *,
    deterministic: bool = True,
    off_policy: str = "auto",
    prepared: Prepared | None = None,
) -> Outcome:
    """Return the values and the score of `policy`, or else of the one that made the episodes.

    Every fit comes here. Comparisons pass `prepared`, to share a log's featurizers and simulators.
    """
    from gtd_lpd.estimators.choice import estimator_for
    from gtd_lpd.mspbe.fit import fit_values
    from gtd_lpd.mspbe.prepared import Prepared
    from gtd_lpd.policies.target import Target

    target = None if policy is None else Target.of(policy, episodes.held, deterministic)
    prepared = prepared or Prepared.of(plan, episodes, off_policy=[target is not None])
    estimator = estimator_for(prepared, target, off_policy)
    fitted = fit_values(estimator.prepared, estimator.candidates())
    with one_blas_thread():
        return estimator.judge(fitted)


@lists_fit_options
def evaluate_policy(
    env: EnvLike,
    policy: Policy | Runs,
    *,
    n_steps: int = N_STEPS,
    n_episodes: int | None = None,
    metrics: Metrics | None = None,
    score: str | None = None,
    precision: float | str | None = None,
    variance_reduction: VarianceReduction = "auto",
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
    deterministic: bool = True,
    behavior_policy: Policy | None = None,
    off_policy: OffPolicy = "auto",
    **options: Unpack[FitOptions],
) -> Evaluation:
    """Run a policy in an env, and return its scores and its value function.

    Parameters
    ----------
    env : env, vector env, str or callable
        A Gymnasium env, its id, or a function that makes it.
    policy : policy
        A function from an observation to an action, a trained model, or any other form that
        `collect` takes; or `TrainingRuns`.
    n_steps : int
        How many steps to run. Long runs are streamed, and keep only a row for each episode.
    n_episodes : int, optional
        Run this many whole episodes, in place of `n_steps`.
    metrics : dict, optional
        More scores, by name. A string is a key of `info`, which is summed over an episode. A
        function gets an episode, with its `obs`, `actions`, `rewards`, `next_obs`, `terminated`,
        `truncated` and `infos`, and returns a number.
    score : str, optional
        What leads the summary, and is meant by `precision`: "start_value", "return",
        "discounted_return", "length", "success" or a metric. By default the start value, or with
        `features=None` the return.
    precision : float or str, optional
        Stop once the interval reaches no further than this either way, such as 0.5 or "1%".
        `n_steps` or `n_episodes` is then a cap.
    variance_reduction : "auto" or bool
        Take the luck of the start states and of the policy's draws out of the means, which adds
        no bias. False gives plain means. "auto" resets an env object further only if it is plainly
        a simulator, and True allows that for any env.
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
        The scores and the values, with the evidence on their error.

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

    Scores alone cost no more than your own loop.

    >>> result = gl.evaluate_policy("CartPole-v1", "random", n_episodes=50, features=None, seed=0)
    >>> low, high = result.scores["return"].interval
    >>> print(low < result.episodes["return"].mean() < high)
    True
    """
    check_order(env)
    several = isinstance(policy, TrainingRuns)
    for each in policy.policies if isinstance(policy, TrainingRuns) else [policy]:
        check_policy(each)
    asked: dict[str, Any] = {"n_episodes": n_episodes, "metrics": metrics, "score": score}
    asked |= {"precision": precision, "variance_reduction": variance_reduction}
    goal = Goal.of(options, n_steps=n_steps, **asked)
    check_route(off_policy, None if behavior_policy is not None else "behavior_policy")
    run = RunOptions.checked(n_steps, seed, n_jobs, progress, deterministic)
    asked["variance_reduction"] = None if variance_reduction == "auto" else variance_reduction
    # One lane of a vector env cannot be reset at the horizon, so its episodes are run in batches.
    in_batches = goal.scoring.horizon is not None and is_vector_object(env)
    if behavior_policy is not None:
        own = asked | {"features=None": goal.plan is None, "TrainingRuns": several}
        check_unused(own, "a policy that is run itself, with no behavior_policy")
        result = _from_behavior(env, behavior_policy, policy, goal, run, off_policy)
    elif goal.plan is None or goal.n_episodes or goal.precision or several or in_batches:
        result = only_result(contest(env, {"": policy}, goal, run, evaluate).attempts[""])
    else:
        result = _for_steps(env, policy, goal, run)
    given = {"n_steps": None if n_episodes else run.n_steps, **asked, "seed": run.seed}
    given |= {"behavior_policy": behavior_policy, "gamma": goal.scoring.gamma, **options}
    given["deterministic"] = result.settings.get("deterministic")
    given["off_policy"] = None if off_policy == "auto" else off_policy
    return replace(result, _call=call_text("evaluate_policy", [env, policy], given))


def _for_steps(env: EnvLike, policy: Any, goal: Goal, run: RunOptions) -> Evaluation:
    from gtd_lpd.running.alone import judge_rollout

    with (
        keeping_notes() as notes,
        Rollout(env, policy, **run.given, _shrink=goal.shrinks, _scoring=goal.scoring) as rollout,
        showing_progress(run.progress),
    ):
        return judge_rollout(rollout, goal, evaluate, notes)


def _from_behavior(
    env: EnvLike, behavior: Policy, policy: Any, goal: Goal, run: RunOptions, off_policy: str
) -> Evaluation:
    from gtd_lpd.results.assess import assess

    assert goal.plan is not None
    with (
        keeping_notes() as notes,
        Rollout(env, behavior, **run.given) as rollout,
        showing_progress(run.progress),
    ):
        asking: dict[str, Any] = {"deterministic": run.deterministic, "off_policy": off_policy}
        outcome = evaluate(rollout._episodes(), goal.plan, policy, **asking)
        return assess(outcome, rollout.settings | model_settings(policy, run.deterministic), notes)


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
    from gtd_lpd.logs.streaming import open_log
    from gtd_lpd.mspbe.plan import Plan
    from gtd_lpd.results.assess import assess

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
    return Evaluation(**storage.read(path, features, policy))
