"""Showing text that came from a file."""

import math


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey. Line breaks stay."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def digits_for(value: float, gap: float) -> int:
    """Return enough significant digits to tell `value` from a number `gap` away."""
    if not (value and 0 < gap < math.inf):
        return 4
    return min(max(math.ceil(math.log10(abs(value) / gap)) + 1, 4), 12)
