"""The fit options. Signatures, help texts, the estimator and the command all take them from here.

Nothing heavy is imported, so that the command's help starts quickly.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, TypeVar, get_args

from gtd_lpd._checks import check_choice, check_int, check_real
from gtd_lpd._types import Features, OffPolicy

F = TypeVar("F", bound=Callable[..., Any])

LEVEL = 0.95


class _Unasked(int):
    """A default that can be told from the same number, given."""


N_STEPS: int = _Unasked(100_000)


class Option(NamedTuple):
    """An option's default, how to read it from a command line, and what it means."""

    default: Any
    parse: Callable[[str], Any]
    help: str


def number_or_auto(text: str) -> float | str:
    """Read a flag that takes either."""
    return text if text == "auto" else float(text)


class FitOptions(TypedDict, total=False):
    """The keyword arguments of every function that fits values."""

    gamma: Annotated[
        float,
        Option(
            0.99,
            float,
            "The discount, from 0 to 1. At 1, episodes must terminate, unless there is a horizon.",
        ),
    ]
    features: Annotated[
        Features | None,
        Option(
            "auto",
            str,
            '"auto" chooses from the space and the data. "tile", "pca" and "onehot" name a kind. '
            "A scikit-learn transformer is fitted on a copy, unless it is fitted already. A "
            "function maps a batch of observations to an (n, n_features) matrix. In an env, None "
            "fits nothing, and gives only the episodes' scores.",
        ),
    ]
    horizon: Annotated[
        int | None,
        Option(None, int, "Count only this many steps of an episode. Values then depend on time."),
    ]
    level: Annotated[
        float,
        Option(LEVEL, float, "The confidence level of every interval, between 0 and 1."),
    ]
    rho: Annotated[float, Option(0.0, float, "The L2 penalty, rho |weights|^2 / 2.")]
    l1: Annotated[float, Option(0.0, float, "The L1 penalty, which makes some weights exactly 0.")]
    prior: Annotated[
        float | Literal["auto"],
        Option(
            "auto",
            number_or_auto,
            "Steadies the weights of rarely visited features, as if each had this many more visits "
            "at a default value. 0 turns it off.",
        ),
    ]
    trace_decay: Annotated[
        float | Literal["auto"],
        Option(
            "auto",
            number_or_auto,
            "The lambda of eligibility traces, from 0 (look one step ahead) to 1 (to the end).",
        ),
    ]
    solver: Annotated[
        Literal["lpd", "lstd"], Option("lpd", str, '"lpd" iterates, and "lstd" solves directly.')
    ]
    mode: Annotated[
        Literal["auto", "sc-sc", "direct", "smoothing"],
        Option("auto", str, 'LPD\'s steps: "auto", "sc-sc" (needs rho), "direct" or "smoothing".'),
    ]
    tol: Annotated[
        float | None,
        Option(None, float, "The relative residual to stop at; by default set from the problem."),
    ]
    max_iter: Annotated[int | None, Option(None, int, "The solver's limit on iterations.")]


FIT_OPTIONS: dict[str, Option] = {
    name: hint.__metadata__[0] for name, hint in FitOptions.__annotations__.items()
}


def with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a value for every fit option, refusing names that are not options."""
    if unknown := sorted(options.keys() - FIT_OPTIONS.keys()):
        names = ", ".join(FIT_OPTIONS)
        raise TypeError(f"unknown option {unknown[0]!r}; the fit options are {names}")
    return {name: options.get(name, option.default) for name, option in FIT_OPTIONS.items()}


def check_question(options: Mapping[str, Any]) -> tuple[float, int | None, float]:
    """Return gamma, the horizon and the level, which say what is asked with or without a fit."""
    gamma, horizon = check_real("gamma", options["gamma"], high=1.0), options["horizon"]
    if not 0 < (level := check_real("level", options["level"])) < 1:
        raise ValueError(
            f"level must be between 0 and 1, such as 0.9 for 90%, got {options['level']!r}"
        )
    return gamma, None if horizon is None else check_int("horizon", horizon, minimum=1), level


def check_route(off_policy: str, lacking: str | None) -> None:
    """Raise unless this names a route. None can be taken while the argument `lacking` is absent."""
    check_choice("off_policy", off_policy, get_args(OffPolicy))
    if lacking and off_policy != "auto":
        raise ValueError(
            f"off_policy={off_policy!r} is for a policy that did not make the data: pass "
            f"{lacking}, or leave off_policy out"
        )


def check_unused(options: Mapping[str, Any], use: str) -> None:
    """Raise if any of these options was given."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"{name} does not apply here, as it is for {use}")


def lists_fit_options(function: F) -> F:
    """Spell out a function's ``**options`` in its signature and its docstring."""
    signature = inspect.signature(function)
    parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    entries = []
    for name, option in FIT_OPTIONS.items():
        kind = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, kind, default=option.default))
        text = textwrap.fill(option.help, 88, initial_indent="    ", subsequent_indent="    ")
        entries.append(f"{name} : default {option.default!r}\n{text}")
    vars(function)["__signature__"] = signature.replace(parameters=parameters)
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace(
        "**options", "\n".join(entries)
    )
    return function
