"""What a report's numbers and terms mean, for a reader who knows no reinforcement learning."""

import math

from gtd_lpd._text import counted, quoted
from gtd_lpd.inference.score import Estimate
from gtd_lpd.results.document import spelled
from gtd_lpd.results.record import Record, label_of
from gtd_lpd.results.standings import ASSUMPTION
from gtd_lpd.results.summary import level_of, time_limits

ONLY_IF = (
    "The answer holds only if there is no hidden cause: something that the log does not record, "
    "but that affected both what was done and how it turned out."
)
HIDDEN_CAUSE = (
    f"{ASSUMPTION} For example, if the hardest cases were always given one action, and the log "
    "does not say how hard each case was, that action will look worse than it is. A larger log "
    "does not help. A trial in which the actions are chosen at random would settle it."
)
SHARE_MEANS = (
    "The observations are what the log records of each situation, and the rewards are the results. "
    "The smaller the share, the more easily the answer could be overturned."
)
NO_BASELINE = (
    "This report does not say whether the policy is better than current practice. The report on a "
    "comparison of policies does."
)
SECOND_ESTIMATE = "A second estimate from the same data, as a check."
CLEAR = (
    "A policy is called clearly better or worse only if the gap stands after allowing for the "
    "number of policies that were compared."
)
OVERLAP = (
    "Two of these intervals can overlap although one policy is clearly better, because the "
    "policies were judged on the same episodes and share much of their luck."
)
FIT_PLOTS = (
    "The first plot sets predicted values against the returns of steps that a trial fit did not "
    "see; the means should lie on the line. The second shows how the solver converged."
)
EPISODES = "The bars count the episodes that had each score."
SEE_WARNINGS = "Read the warnings below before you rely on this."
MARGINS_MEAN = (
    "An interval adds up two margins. The noise is the luck of which episodes were seen. The "
    "allowance for bias is for errors of the fit itself, and for gaps in the data."
)


def _is_one_step(*results: Record) -> bool:
    """Whether every episode is a single decision, with nothing after it to discount."""
    return all(result.settings.get("one_step") for result in results)


def unit(*results: Record) -> str:
    """Return what a value is counted for."""
    if (score := results[0]._score) != "start_value":
        return f"in {label_of(score)}" if score in ("length", "success") else "per episode"
    return "per decision" if _is_one_step(*results) else "per episode"


def what_is_counted(*results: Record) -> str:
    """Say briefly what a headline's number adds up."""
    if _is_one_step(*results):
        return ""
    result, text = results[0], "An episode is one case, such as one customer, machine or game."
    if horizon := result.settings.get("horizon"):
        verb = "are" if horizon > 1 else "is"
        text += f" Only its first {counted(horizon, 'step')} {verb} counted."
    if result._score != "start_value":
        return f"{text} {_score_meaning(result)}"
    if result.gamma < 1:
        text += " What happens later in it counts for less, as explained below."
    effect = "The figures include an estimate of what would have come later."
    return " ".join([text, *time_limits(*results, effect=effect)])


def _score_meaning(result: Record) -> str:
    """Say what the leading score is, if it is not the start value."""
    meanings = {
        "return": "Its return is the total of its rewards.",
        "discounted_return": "Its discounted return is the total of its rewards, in which later "
        "ones count for less.",
        "length": "Its length is the number of its steps.",
        "success": "The success rate is the share of episodes that ended in success.",
    }
    return meanings.get(result._score, f"The score is its {quoted(result._score)}.")


def likely_range(what: str, estimate: Estimate, result: Record) -> str:
    """Say where the truth probably lies."""
    _, low, high = spelled(estimate)
    below, above = map(math.isfinite, estimate.interval)
    if not (below or above):
        return f"The data put no bounds on {what}."
    where = f"at least {low}" if below else f"at most {high}"
    where = f"between {low} and {high}" if below and above else where
    where = low if low == high else where
    return f"With {level_of(result)} confidence, {what} is {where}."


def how_to_read(result: Record) -> str:
    """Say what a picture of intervals shows."""
    level = level_of(result)
    return (
        f"A dot is the best estimate. The line through it is its {level} interval, which is made "
        f"so that it holds the true figure in {level} of studies like this one."
    )


def meaning(*results: Record, costs: bool = False) -> list[str]:
    """Say what a value is, what the discount does, and where the numbers come from."""
    result, reward = results[0], "cost" if costs else "reward"
    policy = "A policy is a rule for choosing an action in each situation."
    better = f"It is in the same units as the {reward}s."
    if len(results) > 1:  # A lone result is not told whether its rewards are costs.
        better += f" {'Lower' if costs else 'Higher'} is better."
    if result._score != "start_value":
        order = f" {'Lower' if costs else 'Higher'} is better." * (len(results) > 1)
        value = f"Each decision is a step. A policy's score is its average over episodes.{order}"
        discount = _discount(result.gamma, reward) * (result._score == "discounted_return")
        return [f"{policy} {value}", discount, _source(*results), *_chance(*results)]
    if _is_one_step(*results):
        value = f"Its value is the average {reward} of one decision."
        return [f"{policy} {value} {better}", _source(*results)]
    value = (
        f"Each decision is a step, and brings a {reward}. A policy's value is the total {reward} "
        "of an episode in which it makes every decision, on average."
    )
    total = _discount(result.gamma, reward)
    if horizon := result.settings.get("horizon"):
        total += f" The total stops after {counted(horizon, 'step')}, which is called the horizon."
    else:
        total += " An episode that was cut off early is counted as if it had gone on."
    return [f"{policy} {value} {better}", total, _source(*results), *_chance(*results)]


def _chance(*results: Record) -> list[str]:
    """Say what was done about luck, besides averaging."""
    corrected = (
        "Some episodes start better than others, or get luckier random choices. That luck was "
        "measured and taken out, which makes the figures more precise and favours no policy."
    )
    runs = (
        "A method was trained several times, and its figure is the average of the policies that "
        "came of it. The interval allows for how much those differ."
    )
    return [
        corrected * any("plain" in result.estimates for result in results),
        runs * any("runs" in result.settings for result in results),
    ]


def _discount(gamma: float, reward: str) -> str:
    if gamma == 1:
        return f"There is no discount: a late {reward} counts as much as an early one."
    if gamma == 0:
        return f"The discount is 0, so only the {reward} of the first step counts."
    steps = max(round(math.log(0.5) / math.log(gamma)), 1)
    return (
        f"Later {reward}s count for less in that total. This is the discount: each step of delay "
        f"multiplies a {reward} by {gamma:g}, so a {reward} of 100 that comes "
        f"{counted(steps, 'step')} later counts as {100 * gamma**steps:.2g}."
    )


def _source(*results: Record) -> str:
    result, several = results[0], len(results) > 1
    env = result.settings.get("env")
    steps = f"{result.n_transitions:,} {'decisions' if _is_one_step(*results) else 'steps'}"
    if env is None:
        text = f"The numbers come from a log of {steps}."
        if several or result.settings["off_policy"]:
            text += (
                " Current practice is the policy that made that log. What another policy would "
                "have done is estimated from the log, without running it."
            )
        return text
    if several:
        return (
            f"The numbers come from running each policy in the environment {env}. All of them met "
            "the same starting situations and the same luck, which makes the comparison fair."
        )
    who = "another policy" if result.settings["off_policy"] else "the policy"
    return f"The numbers come from running {who} for {steps} in the environment {env}."


def about_plots(*results: Record) -> str:
    """Say what the plots of values show."""
    several = len(results) > 1
    text = (
        f"{'Each' if several else 'The'} plot shows the value of following "
        f"{'one' if several else 'the'} policy from a given situation, which is called a state."
    )
    if (size := results[0]._function.layout.size) > 2:
        text += f" A state is described by {size:,} numbers, of which a plot can show only two."
    return text + " All the plots have the same scale." * several
