"""What a result says, apart from how it is laid out: as text, or as HTML by the templates.

`summary` and `standings` word a result as a `Document`. Printing it and a notebook show just that,
and a report sets it among charts and explanations.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any
from unicodedata import combining, east_asian_width

from gtd_lpd._text import digits_for, number, printable
from gtd_lpd.inference.score import Estimate

if TYPE_CHECKING:
    from jinja2 import Environment

_LINE = 100  # columns of text
_PROSE = 96  # columns of a paragraph
_FACT_LABEL = 20  # columns
_WIDEST_LABEL = 44  # in a table; a longer one gets a line of its own


class Facts(tuple[tuple[str, str], ...]):
    """Rows of a label and a text."""


class Grid(tuple[Sequence[str], ...]):
    """A table whose first row is its head."""


class Warnings(tuple[str, ...]):
    """What to read before trusting a result."""


@dataclass(frozen=True)
class Document:
    """A title, blocks and warnings. A plain string is a paragraph, and an empty one is left out."""

    title: str
    blocks: Sequence[str | Facts | Grid]
    warnings: Warnings

    def as_text(self) -> str:
        """Return what printing shows. Tables stand between blank lines, and share their columns."""
        widths = _column_widths(row for b in self.blocks if isinstance(b, Grid) for row in b)
        lines, after_table = [self.title], False
        for block in filter(None, self.blocks):
            if after_table or isinstance(block, Grid):
                lines.append("")
            if after_table := isinstance(block, Grid):
                lines += [_table_row(row, widths) for row in block]
            elif isinstance(block, Facts):
                lines += [_fact(label, text) for label, text in block]
            elif isinstance(block, str):
                lines.append(_paragraph(block, "  "))
        return "\n".join(lines + [_paragraph(text, "  ! ") for text in self.warnings])

    def as_html(self) -> str:
        """Return what a notebook shows."""
        return render("notebook.html", document=self)


def render(template: str, **values: Any) -> str:
    """Fill in one of the templates. Every text is escaped, and its control characters spelled."""
    return _templates().get_template(template).render(values)


def spelled(estimate: Estimate) -> tuple[str, str, str]:
    """Return a value and the ends of its interval, in the digits that tell them apart."""
    low, high = estimate.interval
    digits = digits_for(estimate.value, high - low)
    return number(estimate.value, digits), number(low, digits), number(high, digits)


def with_interval(estimate: Estimate, prefix: str = "") -> str:
    """Return a value and its interval."""
    value, low, high = spelled(estimate)
    unbounded = all(map(math.isinf, estimate.interval))
    return f"{value} ({prefix}{'unbounded' if unbounded else f'{low} to {high}'})"


@cache
def _templates() -> Environment:
    import jinja2  # Printing does not need it.

    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(str(value)),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _paragraph(text: str, indent: str) -> str:
    # Words stay whole, as they may be names or flags.
    wrapper = textwrap.TextWrapper(
        _PROSE, indent, " " * len(indent), break_long_words=False, break_on_hyphens=False
    )
    return wrapper.fill(text)


def _fact(label: str, text: str) -> str:
    indent = f"  {label:<{_FACT_LABEL}} "
    return textwrap.fill(text, _LINE, initial_indent=indent, subsequent_indent=" " * len(indent))


def _column_widths(rows: Iterable[Sequence[str]]) -> dict[int, int]:
    widths: dict[int, int] = {}
    for row in rows:
        for column, width in enumerate(map(_width, row)):
            if (column > 0 or width <= _WIDEST_LABEL) and column < len(row) - 1:
                widths[column] = max(widths.get(column, 0), width)
    return widths


def _table_row(row: Sequence[str], widths: dict[int, int]) -> str:
    line = ""
    for column, cell in enumerate(row):
        room = widths.get(column, 0) - _width(cell)
        line += f"  {printable(cell)}" + (" " * room if room >= 0 else "\n  " + " " * widths[0])
    return line.rstrip()


def _width(text: str) -> int:
    """Return the columns of a terminal that text takes: two for a Chinese character."""
    return sum(1 + (east_asian_width(c) in "WF") for c in printable(text) if not combining(c))
