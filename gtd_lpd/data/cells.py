"""Columns of Arrow cells, and which text in them is a word.

Saving and reading share these rules, so that a saved label comes back as it was. Arrow is
optional, so this module is imported only when a table is written or read.
"""

from __future__ import annotations

import unicodedata
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

Cells = Any  # An Arrow array, chunked or not.

_PADDING = " \t\n\r\0\xa0\u2009\u200b\u202f\u3000\ufeff"
NO_VALUE = ("na", "n/a", "#n/a", "<na>", "nan", "none", "null")
# Spreadsheets write these in their user's language.
TRUE_WORDS = ("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "np.true_")
FALSE_WORDS = ("false", "falsch", "faux", "falso", "onwaar", "np.false_")
# A lone number in round brackets is no tuple: accountants write negatives so.
SEQUENCE = r"(?s)^(\[.*\]|\(.*,( .*)?\)|(np\.)?(array|tensor)\(\[.*\))$"
# One number as NumPy and torch print it.
WRAPPED = r"^(?:np\.\w+|array|tensor)\(([^\[,]*)(?:, \w+=[^,]+)*\)$"

# On a column that we write to Parquet, says that even "1" and "NA" are words.
LABELLED = {b"gtd_lpd": b"labels"}

_NUMBER = (
    rf"^[+\-\x{{2212}}(]?([.,]?\pN[\pN.,'\pZ]*(e[+\-\x{{2212}}]?\d+)?|inf|infinity)\)?$|{WRAPPED}|"
    rf"^({'|'.join(TRUE_WORDS + FALSE_WORDS)})$"
)
_NUMERIC_LIST = r"""(?s)^[^'"]*(\d|true|false)[^'"]*$|^tensor\("""
# "none" is the name of many an action, so among words it is one too.
MISSING = "^(" + "|".join(word for word in NO_VALUE if word != "none") + ")$"
SHEET_ERROR = r"^#[A-Z/0]+[!?]$"
# A spreadsheet would run these as formulas. An apostrophe before a cell makes it text.
_FORMULA = r"^[=+\-@']"


def is_text(cells: Cells) -> bool:
    """Say whether the cells are strings."""
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def is_list(cells: Cells) -> bool:
    """Say whether the cells are lists."""
    tests = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
    return any(test(cells.type) for test in tests)


def tidy(cells: Cells) -> Cells:
    """Return a column in a plain type, with text trimmed and empty text as null."""
    if pa.types.is_dictionary(cells.type):
        kind = cells.type.value_type
        if str(kind) == "string_view":  # Arrow cannot look values up among those.
            cells = cells.cast(pa.dictionary(cells.type.index_type, kind := pa.large_string()))
        cells = cells.cast(kind)
    if isinstance(cells.type, pa.BaseExtensionType):
        cells = cells.cast(cells.type.storage_type)
    if str(cells.type) == "string_view":
        cells = cells.cast(pa.large_string())
    if not is_text(cells):
        return cells
    cells = pc.utf8_trim(cells, _PADDING)
    if pc.min(pc.binary_length(cells)).as_py():
        return cells
    return pc.if_else(pc.equal(cells, ""), None, cells)


def first(mask: Cells) -> int:
    """Return the position of the first true value, or -1."""
    return int(pc.index(mask, True).as_py())


def matches(cells: Cells, pattern: str) -> Cells:
    """Mark the cells that match, in any case."""
    return pc.match_substring_regex(cells, pattern, ignore_case=True)


def as_cells(words: tuple[str, ...], *, escaped: bool) -> Cells:
    """Return the cells that the readers take as these words."""
    cells = pa.array(words, pa.string())
    for word, back in zip(words, normalised(tidy(cells), "NFC").to_pylist(), strict=True):
        if word != back:
            raise ValueError(f"a table would not give back the label {word!r}; save as .npz")
    if not escaped:
        return cells
    return pc.if_else(needs_escape(cells), pc.binary_join_element_wise("'", cells, ""), cells)


def normalised(cells: Cells, form: str) -> Cells:
    """Return text in a Unicode form, with single spaces and no invisible characters."""
    # Arrow's own normalisation does not compose accents.
    if first(pc.invert(pc.string_is_ascii(cells))) >= 0:
        texts = [text and unicodedata.normalize(form, text) for text in cells.to_pylist()]  # type: ignore[arg-type]
        cells = pa.array(texts, cells.type)
    cells = pc.replace_substring_regex(cells, r"[\x{200b}\x{feff}\x{ad}]", "")
    return pc.replace_substring_regex(cells, r"[\s\pZ]+", " ")


def looks_numeric(cells: Cells) -> Cells:
    """Mark the text that spells a number, a truth value or a list of them."""
    lists = pc.and_(matches(cells, SEQUENCE), matches(cells, _NUMERIC_LIST))
    return pc.or_(matches(cells, _NUMBER), lists)


def needs_escape(words: Cells) -> Cells:
    """Mark the words that a text file would not give back as words, but for an apostrophe."""
    special = matches(words, f"{_FORMULA}|{MISSING}|{SHEET_ERROR}|^none$")
    return pc.or_(looks_numeric(words), special)
