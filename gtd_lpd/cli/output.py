"""What the command prints: results on stdout, and all else on stderr in terms of flags."""

from __future__ import annotations

import ctypes
import inspect
import json
import math
import os
import re
import shlex
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gtd_lpd._text import printable
from gtd_lpd.cli.flags import FIT_FLAGS, LOG_FLAGS, RUN_FLAGS, flag

if TYPE_CHECKING:
    from gtd_lpd import Comparison, Evaluation

_NAMES = "|".join([*FIT_FLAGS, *LOG_FLAGS, *RUN_FLAGS, "policy", "behavior_policy", "columns"])
_NAMES += "|metrics|race|variance_reduction"
# A name in quotes is a cell or a column, and one beside a slash or a dot is part of a path.
_NAME = rf"(?<![\w'\"/.-])({_NAMES})(?![\w'\"/-]|\.\w)"
# Many names are plain words too, so a bare one must stand where only an argument would.
_BEFORE_NAME = "(?:^|(?<=: )|(?<=pass )|(?<=leave out )|(?<=needs ))"
_AFTER_NAME = "(?=$|[,;.]| (?:must|or|>|does|needs))"
_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""  # as repr writes one
_LIST = rf"\[(?:{_STRING}|[^]'\"])*\]"
_IN_FLAGS: list[tuple[str, Any]] = [
    (rf"columns=\{{('\w+': (?:{_STRING}|[^}}'\"])*)\}}", lambda m: _column_flags(m[1])),
    (rf"ColumnPolicy\(({_STRING})\)", lambda m: f"--policy column:{_listed(m[1])}"),
    (r"(?<=pass )ColumnPolicy|(?<=use )ColumnPolicy", "--policy column:NAME"),
    (r"^ColumnPolicy", "--policy"),
    (r"lower_is_better=True", "--lower-is-better"),
    (r"lower_is_better=False", "--no-lower-is-better"),
    (r"features=None", "--features none"),
    (r"variance_reduction=True", "--variance-reduction"),
    (r"the labels option", "--labels"),
    (r"columns\['(\w+)'\]", r"--column \1"),
    (r"the columns option|(?<=key of )columns", "--column"),
    (rf"labels=({_LIST})", lambda m: f"--labels {_listed(m[1])}"),
    (r"deterministic=False", "--stochastic"),
    (r"use read_transitions", "use gtd-lpd fit"),
    (rf"{_NAME}=True", lambda m: flag(m[1])),
    (rf"{_NAME}=(?:(['\"])(.*?)\2)?", lambda m: f"{flag(m[1])} {m[3] or ''}"),
    (rf"{_BEFORE_NAME}{_NAME}{_AFTER_NAME}", lambda m: flag(m[1])),
    (r"(?<=use )gamma\b", "--gamma"),
    (rf"(?=[a-z]+_){_NAME}", lambda m: flag(m[1])),
    (r"--columns\b", "--column"),
]


def in_flags(message: str, quoted: Sequence[str] = ()) -> str:
    """Rewrite the library's advice, such as ``pass decimal=','``, for the command line.

    Any of the `quoted` texts in it are somebody else's words, and stay as they are.
    """
    for text in filter(None, quoted):
        if text in message:
            return text.join(in_flags(part, quoted) for part in message.split(text))
    for pattern, replacement in _IN_FLAGS:
        message = re.sub(pattern, replacement, message)
    return message


def _column_flags(entries: str) -> str:
    pairs = re.findall(rf"'(\w+)': ({_LIST}|{_STRING}|None|\.\.\.)", entries)
    return " ".join(f"--column {field}={_listed(names)}" for field, names in pairs)


def _listed(python: str) -> str:
    """Return the names in a Python value as a shell would take them."""
    if python == "None":
        return ""
    names = ",".join(string[1:-1] for string in re.findall(_STRING, python))
    return shlex.quote(re.sub(r"\\([\\'])", r"\1", names) or "NAME")


def complain(kind: str, message: str, cause: BaseException | None = None) -> None:
    """Print an error or a warning as one line. What other code raised is not reworded."""
    quoted = []
    while cause is not None:
        if not _raised_here(cause):
            quoted.append(" ".join(str(cause).split()))
        cause = cause.__cause__ or cause.__context__
    line = printable(in_flags(" ".join(message.split()), quoted))
    print(f"gtd-lpd: {kind}: {line}", file=sys.stderr)


def show_warning(warning: Any) -> None:
    """Print a warning for `warnings.showwarning`, which must call this directly."""
    files = (frame.filename for frame in inspect.stack(0)[2:])
    giver = next(file for file in files if "warnings" not in Path(file).name)
    complain("warning", str(warning), warning.__cause__ if _is_ours(giver) else warning)


def _raised_here(error: BaseException) -> bool:
    files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
    if type(error.__cause__).__name__ == "WorkerTraceback":
        files = re.findall(r'File "(.+)", line', str(error.__cause__))
    return bool(files) and _is_ours(files[-1])


def _is_ours(file: str) -> bool:
    return Path(file).is_relative_to(Path(__file__).parents[1])


def show(result: Evaluation | Comparison, *, as_json: bool) -> None:
    """Print a result."""
    text = json.dumps(_strict(result.to_dict())) if as_json else printable(str(advised(result)))
    encoding = sys.stdout.encoding or "utf-8"  # A log's words may be beyond the terminal's.
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def advised(result: Any) -> Any:
    """Return an evaluation or a comparison whose advice names flags."""
    if isinstance(result, str):
        return result
    if hasattr(result, "results"):
        return replace(result, results={n: advised(each) for n, each in result.results.items()})
    return replace(result, _reword=in_flags)


def _strict(value: Any) -> Any:
    """Replace infinities, which JSON lacks, by null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Keep stdout for the result, whatever envs, policies, C libraries and workers print."""
    stdout = sys.stdout
    stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)  # Workers inherit the descriptor, not sys.stdout.
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        stdout.flush()
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
