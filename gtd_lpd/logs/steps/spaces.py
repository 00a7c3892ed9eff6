"""The layouts of a log's observations and actions: their types, words and names."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._arrays import flat
from gtd_lpd._text import quoted
from gtd_lpd.data.continuity import EXACT_INTEGERS
from gtd_lpd.data.labels import recode, unite
from gtd_lpd.data.layout import Layout
from gtd_lpd.data.names import is_plain, short_name
from gtd_lpd.logs.raw import LABELS_HINT, RawLog, in_one_type

# What a word processor makes of quotes and hyphens.
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014\u2212", "''\"\"----")
_MOST_NAMED = 500  # entries in columns of vectors; any more are an image
_MAX_DOSES = 20  # more words like "0.5 mg" than this are measurements with a unit


def refuse_measurements(log: RawLog) -> None:
    """Refuse words such as "0.5kg", unless they are few and repeat, as doses do."""
    for name in sorted(log.labels.keys() - {"next_obs"}):
        for i, (column, words) in enumerate(zip(log.headers[name], log.labels[name], strict=False)):
            amounts = [word for word in words or () if re.search(r"\d[.,]\d", word)]
            many = 2 * len(amounts) > len(words or ()) > min(_MAX_DOSES, len(log) // 2)
            if words and many and column not in log.stated:
                codes = flat(log.fields[name])[:, i]
                row = int((codes == codes).argmax())
                problem = (
                    f"{words[int(codes[row])]!r} is not a number; {LABELS_HINT.format(column)}"
                )
                raise log.error(row, column, problem)


def share_labels(log: RawLog) -> None:
    """Give obs and next_obs one set of codes, and warn of labels that may be one."""
    pair: list[str] = [name for name in ("obs", "next_obs") if name in log.labels]
    if pair:
        shared = unite(log.labels[name] for name in pair)
        for name in pair:
            log.fields[name] = recode(log.fields[name], log.labels[name], shared)
        log.labels = log.labels | dict.fromkeys(pair, shared)
    for name in sorted(log.labels.keys() - {"next_obs", *log.layouts}):
        for column, words in zip(log.headers[name], log.labels[name], strict=True):
            seen = dict[str, str]()
            # Single letters often mean other things in either case.
            twins = [(seen.setdefault(_folded(w), w), w) for w in words or () if len(w) > 1]
            twins = [(one, other) for one, other in twins if one != other]
            if twins and column not in log.stated:
                # The labels keep their escapes, which may be all that tells them apart.
                log.doubt(
                    f"twins in {column}",
                    f"{twins[0][0]!r} and {twins[0][1]!r} in {quoted(column)} differ only in case "
                    "or typography, and count as two. Spell them alike, or pass "
                    f"labels=[{column!r}]",
                )


def _folded(word: str) -> str:
    return unicodedata.normalize("NFKC", word).casefold().translate(_TYPOGRAPHY)


def find_layout(log: RawLog, name: str, *arrays: NDArray[Any]) -> tuple[Layout, list[NDArray[Any]]]:
    """Return a field's layout, and its arrays in one type."""
    if (layout := log.layouts.get(name)) is not None:
        return layout.with_columns(log.labels.get(name, ()), layout.names), list(arrays)
    arrays = tuple(in_one_type(log, name, arrays))
    source, dtype = log.fields[name], np.result_type(*arrays)
    # Text and empty cells turn integers into floats.
    doubtful = name in log.untyped or source.dtype.kind != "f" or np.isnan(source).any()
    if dtype.kind == "f" and doubtful and all(map(_whole, arrays)):
        dtype = np.dtype(np.int64)
    typed = [array.astype(dtype, copy=False) for array in arrays]
    layout = Layout.infer(typed[0])
    return layout.with_columns(log.labels.get(name, ()), _names(log, name, layout.size)), typed


def _names(log: RawLog, name: str, size: int) -> list[str] | None:
    """Name each entry after its column. A lone column of vectors leaves them unnamed."""
    columns = list(map(short_name, log.headers.get(name, [])))
    counts, seen, names = Counter(columns), Counter[str](), []
    if len(columns) != size or (size > 1 and len(counts) == 1 and is_plain(columns[0])):
        return None
    for column in columns:
        names.append(f"{column}[{seen[column]}]" if counts[column] > 1 else column)
        seen[column] += 1
    return names if size <= _MOST_NAMED or len(counts) == size else None


def _whole(values: NDArray[Any]) -> bool:
    if values.dtype.kind != "f":
        return True
    # The first row settles most continuous fields.
    whole = all((part == np.trunc(part)).all() for part in (values[:1], values))
    return whole and float(np.abs(values).max()) < EXACT_INTEGERS
