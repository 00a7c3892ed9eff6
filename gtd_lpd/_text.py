"""Showing names, numbers, and text that came from a file."""

import math
import unicodedata

_KEPT = "\n\u200c\u200d"  # a line break, and the joiners that some scripts are spelled with


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey. Line breaks and spaces stay."""
    return "".join(
        c if c.isprintable() or c in _KEPT or unicodedata.category(c) == "Zs" else repr(c)[1:-1]
        for c in text
    )


def quoted(name: str) -> str:
    """Return a name in quotes as it was typed, without the escapes that repr would add."""
    return f"'{printable(name)}'"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 step" or "1,000 steps"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def number(value: float, digits: int) -> str:
    """Return a number with at least these significant digits, and a large one written out."""
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def digits_for(value: float, gap: float) -> int:
    """Return enough significant digits to tell `value` from a number `gap` away."""
    if not (value and 0 < gap < math.inf):
        return 4
    return min(max(math.ceil(math.log10(abs(value) / gap)) + 1, 4), 12)
