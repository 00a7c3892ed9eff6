"""How a log is to be read: the options of `read_transitions`, checked."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

from gtd_lpd._checks import check_choice, check_flag
from gtd_lpd.data.names import suggests
from gtd_lpd.logs.columns import Choices, ColumnMap, check_columns

LastRow = Literal["terminated", "truncated"]
_MOST_KEPT = 100  # unused columns, so that a very wide table does not fill the memory


class ReadOptions(TypedDict, total=False):
    """The keyword arguments of every function that takes a log."""

    columns: ColumnMap | None
    labels: str | Sequence[str] | None
    last_row: LastRow | None
    one_step: bool
    encoding: str | None
    delimiter: str | None
    decimal: str | None


@dataclass(frozen=True)
class Convention:
    """What a log's rows mean. It is settled once, so that all the batches are read alike.

    Attributes
    ----------
    by_part
        Each file, group or row of lists is one episode.
    previous
        Which of the action and the reward led to their row's observation.
    guessed
        That is shown only by fillers on the episodes' first rows.
    opening
        Each episode has an empty row before its steps, which have next_obs.
    """

    by_part: bool = False
    previous: tuple[str, ...] = ()
    guessed: bool = False
    opening: bool = False


@dataclass
class Shown:
    """What other rows of the log have shown, which a short part may not show by itself.

    Attributes
    ----------
    decimal
        The decimal mark.
    lists
        That a row holds a list of steps, even where each list has only one.
    """

    decimal: str | None = None
    lists: bool = False


@dataclass(frozen=True)
class Reading:
    """The options in the form that the readers use.

    Attributes
    ----------
    kept
        The columns to keep beside the steps, for a `ColumnPolicy`. None stands for any unused one.
    """

    columns: Choices = field(default_factory=dict)
    labels: tuple[str, ...] = ()
    last_row: str | None = None
    one_step: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    kept: tuple[str, ...] | None = ()
    shown: Shown = field(default_factory=Shown)
    convention: Convention = Convention()

    @classmethod
    def of(cls, given: ReadOptions, kept: tuple[str, ...] | None = ()) -> Reading:
        """Check a user's options."""
        for name, choices in ("last_row", ("terminated", "truncated")), ("decimal", (".", ",")):
            if given.get(name) is not None:
                check_choice(name, given.get(name), choices)
        one_step = check_flag("one_step", given.get("one_step", False))
        if one_step and given.get("last_row"):
            raise ValueError("one_step ends an episode on every row, so leave out last_row")
        labels = given.get("labels") or ()
        return cls(
            columns=check_columns(given.get("columns")),
            labels=tuple(map(str, labels)) if isinstance(labels, list | tuple) else (str(labels),),
            last_row=given.get("last_row"),
            one_step=one_step,
            encoding=_check_encoding(given.get("encoding")),
            delimiter=_check_delimiter(given.get("delimiter")),
            decimal=given.get("decimal"),
            kept=kept,
        )

    def rules_out(self, *fields: str) -> bool:
        """Say whether the user has stated that the log has no column for one of these."""
        return any(self.columns.get(name) == [] for name in fields)

    def spare(self, header: Sequence[str], unused: Sequence[int]) -> list[int]:
        """Return the columns to load besides the fields': those to keep, and those to check."""
        kept = unused[:_MOST_KEPT] if self.kept is None else range(len(header))
        kept = [i for i in kept if self.kept is None or header[i] in self.kept]
        return sorted({*kept, *(i for i in unused if suggests(header[i]))})


def split_options(options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the options that are for reading, and the others."""
    reading = {name: options[name] for name in ReadOptions.__annotations__ if name in options}
    return reading, {name: value for name, value in options.items() if name not in reading}


def _check_encoding(encoding: Any) -> str | None:
    try:
        if encoding is not None:
            "a".encode(encoding)
    except (LookupError, TypeError):
        raise ValueError(
            f"encoding must name a text encoding, such as 'cp1252', got {encoding!r}"
        ) from None
    return encoding


def _check_delimiter(delimiter: str | None) -> str | None:
    # A tab is hard to type in a shell.
    if delimiter in ("tab", "\\t"):
        return "\t"
    if delimiter is None or (isinstance(delimiter, str) and re.fullmatch("[\t !#-~]", delimiter)):
        return delimiter
    raise ValueError(f"delimiter must be one ASCII character or 'tab', got {delimiter!r}")
