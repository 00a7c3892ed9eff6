"""How the points of a Gymnasium space sit in one array, in whatever form they are passed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtd_lpd._checks import refuse_if_large
from gtd_lpd.data.labels import (
    Labels,
    decode,
    encode,
    find_labels,
    from_bytes,
    text_width,
    to_bytes,
    unite,
)


@dataclass(frozen=True, eq=False)
class Layout:
    """A space as plain data, so that it can be saved and used without Gymnasium.

    A *packed* batch is one array. Box, Discrete, MultiDiscrete and MultiBinary points keep their
    shape, (n, *shape). Tuple and Dict points become (n, size), their parts side by side.

    Attributes
    ----------
    shape, dtype
        Of one packed point.
    low, high : (size,) float arrays
        Inclusive bounds of each column; infinite where unknown.
    discrete : (size,) bool array
        Which columns name a category.
    parts, keys
        The layouts inside a Tuple or Dict, and a Dict's keys.
    labels
        For each column, None or its words. A packed batch holds a word's index, so such a column
        is discrete, from 0 to one less than the number of words.
    names
        What the log calls each column, or None.
    text
        Whether a point is a string. A packed batch holds its UTF-8 bytes, followed by zeros.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    discrete: NDArray[np.bool_]
    parts: tuple[Layout, ...] = ()
    keys: tuple[Any, ...] | None = None
    labels: Labels = ()
    names: tuple[str, ...] | None = None
    text: bool = False

    def __post_init__(self) -> None:
        if not self.labels:
            object.__setattr__(self, "labels", (None,) * self.size)

    @property
    def size(self) -> int:
        """The number of scalars in one point."""
        return math.prod(self.shape)

    @property
    def has_text(self) -> bool:
        """Whether a point is a string, or holds one."""
        return self.text or any(part.has_text for part in self.parts)

    @classmethod
    def from_space(cls, space: Any, *, text: bool = False) -> Layout:
        """Describe a Gymnasium space. With `text`, it may be or hold a space of strings."""
        from gymnasium import spaces

        if isinstance(space, spaces.Dict):
            parts = [cls.from_space(s, text=text) for s in space.values()]
            return cls._join(parts, tuple(space.keys()))
        if isinstance(space, spaces.Tuple):
            return cls._join([cls.from_space(s, text=text) for s in space.spaces], None)
        if isinstance(space, spaces.Box):
            whole = np.dtype(space.dtype).kind in "biu"
            return cls._leaf(space.shape, space.dtype, space.low, space.high, whole)
        if isinstance(space, spaces.Discrete):
            return cls._leaf((), np.int64, space.start, int(space.start) + int(space.n) - 1, True)
        if isinstance(space, spaces.MultiDiscrete):
            high = space.start.astype(np.int64) + space.nvec - 1
            return cls._leaf(space.nvec.shape, np.int64, space.start, high, True)
        if isinstance(space, spaces.MultiBinary):
            return cls._leaf(space.shape, space.dtype, 0, 1, True)
        if text and (width := text_width(space)):
            return replace(cls._leaf((width,), np.uint8, 0, 255, True), text=True)
        raise TypeError(
            f"the space {space} is not supported: use Box, Discrete, MultiDiscrete, MultiBinary, "
            "or a Tuple or Dict of them (gymnasium.wrappers.TransformObservation can convert)"
        )

    @classmethod
    def infer(cls, batch: Any) -> Layout:
        """Describe a batch whose space is unknown. Integer columns count as discrete."""
        if isinstance(batch, Mapping):
            return cls._join([cls.infer(part) for part in batch.values()], tuple(batch))
        if isinstance(batch, tuple) and _holds_arrays(batch):
            return cls._join([cls.infer(part) for part in batch], None)
        if isinstance(batch, list) and batch and isinstance(batch[0], Mapping):
            return cls.infer({key: [point[key] for point in batch] for key in batch[0]})
        if isinstance(batch, list) and batch and isinstance(batch[0], tuple):
            return cls._join([cls.infer(list(part)) for part in zip(*batch, strict=True)], None)
        array = _as_array(batch)
        if array.dtype.kind in "OU" and array.size:
            cells = np.array(batch, dtype=object).reshape(len(array), -1)
            if any(labels := find_labels(cells)):
                dtype = encode(cells, labels).dtype
                return cls._leaf(
                    array.shape[1:], dtype, -np.inf, np.inf, dtype.kind != "f"
                ).with_columns(labels, column_names(batch))
        array = _numeric(array)
        return cls._leaf(array.shape[1:], array.dtype, -np.inf, np.inf, array.dtype.kind != "f")

    def with_columns(self, labels: Labels = (), names: Sequence[str] | None = None) -> Layout:
        """Return the layout with these words and names for its columns."""
        labels = tuple(tuple(words) if words else None for words in labels or self.labels)
        if len(labels) != self.size or (names is not None and len(names) != self.size):
            raise ValueError(f"expected labels and names for {self.size} columns")
        names = None if names is None else tuple(names)
        if self.parts:
            rest = iter(labels)
            parts = [p.with_columns(tuple(next(rest) for _ in p.labels)) for p in self.parts]
            return replace(self._join(parts, self.keys), names=names)
        counts = np.array([len(words or ()) for words in labels], dtype=int)
        return replace(
            self,
            low=np.where(counts, 0.0, self.low),
            high=np.where(counts, counts - 1.0, self.high),
            discrete=self.discrete | (counts > 0),
            labels=labels,
            names=names,
        )

    def united(self, others: Sequence[Layout]) -> Layout:
        """Return this layout with the words of other batches too."""
        labels = unite(layout.labels for layout in (self, *others))
        return self if labels == self.labels else self.with_columns(labels, self.names)

    @classmethod
    def _leaf(cls, shape: Any, dtype: Any, low: Any, high: Any, discrete: Any) -> Layout:
        shape = tuple(int(n) for n in shape)
        low, high = (np.broadcast_to(b, shape).astype(np.float64).ravel() for b in (low, high))
        return cls(shape, np.dtype(dtype), low, high, np.full(low.shape, discrete))

    @classmethod
    def _join(cls, parts: list[Layout], keys: tuple[Any, ...] | None) -> Layout:
        if not parts:
            raise ValueError("a Tuple or Dict space must have at least one part")
        low, high = np.hstack([(part.low, part.high) for part in parts])
        dtype = np.result_type(*(part.dtype for part in parts))
        in_bytes = dtype.kind != "f" and (low >= 0).all() and (high <= 255).all()
        if in_bytes and any(part.has_text for part in parts):
            dtype = np.dtype(np.uint8)  # or one Discrete part would make each letter take 8 bytes
        return cls(
            shape=(sum(part.size for part in parts),),
            dtype=dtype,
            low=low,
            high=high,
            discrete=np.concatenate([part.discrete for part in parts]),
            parts=tuple(parts),
            keys=keys,
            labels=tuple(words for part in parts for words in part.labels),
        )

    def pack(self, batch: Any) -> NDArray[Any]:
        """Return a batch as one (n, *shape) array.

        `batch` is a list of points, a vector env's tuple or dict of arrays, or already packed.
        Labelled columns may hold their words. A DataFrame's columns are found by `names`.
        """
        if self.names is not None and not self.parts:
            batch = _by_name(batch, self.names, has_words=any(self.labels))
        pieces = self._pieces(batch)
        if pieces is not None:
            packed = [part.pack(piece) for part, piece in zip(self.parts, pieces, strict=True)]
            if len(set(lengths := [len(p) for p in packed])) > 1:
                raise ValueError(f"expected parts of one length, got {lengths}")
            return np.hstack([p.reshape(len(p), math.prod(p.shape[1:])) for p in packed])
        if self.text and not (isinstance(batch, np.ndarray) and batch.dtype.kind in "biuf"):
            return to_bytes(batch, self.size)
        array = _as_array(batch)
        # Only an array of numbers is surely packed: the 3 in a list may be the label "3".
        is_packed = isinstance(batch, np.ndarray) and array.dtype.kind in "biuf"
        if is_packed or not any(self.labels):
            return self._shaped(_numeric(array))
        cells = self._shaped(np.array(batch, dtype=object))
        codes = encode(cells.reshape(len(cells), self.size), self.labels)
        return codes.reshape(cells.shape).astype(np.result_type(codes, self.dtype))

    def _shaped(self, array: NDArray[Any]) -> NDArray[Any]:
        if array.shape[1:] == self.shape:
            return array
        if array.shape[1:] == (self.size,) or (array.ndim == 1 and self.size == 1):
            return array.reshape(len(array), *self.shape)
        if array.shape == (0,):
            return array.reshape(0, *self.shape)
        hint = "; put a single one in a list" if array.shape == self.shape else ""
        wanted = ", ".join(["n", *map(str, self.shape)]) + ("" if self.shape else ",")
        raise ValueError(f"expected a batch of shape ({wanted}), got {array.shape}{hint}")

    def _pieces(self, batch: Any) -> list[Any] | None:
        """Split a structured batch into one batch a part; None if it is a plain array."""
        if not self.parts:
            return None
        names = range(len(self.parts)) if self.keys is None else self.keys
        try:
            if isinstance(batch, Mapping if self.keys else tuple):
                pieces, example = [batch[name] for name in names], batch
            elif isinstance(batch, list) and batch and isinstance(batch[0], Mapping | tuple):
                pieces, example = [[point[name] for point in batch] for name in names], batch[0]
            else:
                return None
        except (KeyError, IndexError, TypeError):
            pieces, example = None, ()
        # Spare entries of a tuple would be lost unnoticed.
        if pieces is None or (self.keys is None and len(example) != len(names)):
            raise ValueError(f"expected points with the parts {list(names)}")
        return pieces

    def unpack(self, packed: NDArray[Any]) -> Any:
        """Return a packed batch in the form a vector env gives it, with words for codes."""
        if self.text:
            return from_bytes(packed)
        if not self.parts:
            if any(self.labels):
                cells = decode(packed.reshape(len(packed), self.size), self.labels, self.discrete)
                return cells.reshape(len(packed), *self.shape)
            return packed.reshape(len(packed), *self.shape).astype(self.dtype, copy=False)
        batches = [part.unpack(piece) for part, piece in self._columns(packed)]
        return tuple(batches) if self.keys is None else dict(zip(self.keys, batches, strict=True))

    def points(self, packed: NDArray[Any]) -> Iterator[Any]:
        """Yield a packed batch one point at a time, as a single env gives them.

        A point with labels is a word, or a tuple of words and numbers.
        """
        if not self.parts:
            batch = self.unpack(packed)
            if any(self.labels) and self.shape:
                return map(tuple, batch.reshape(len(batch), self.size).tolist())
            return iter(batch.tolist() if self.shape == () and self.discrete[0] else batch)
        rows = zip(*(part.points(piece) for part, piece in self._columns(packed)), strict=True)
        keys = self.keys
        return rows if keys is None else (dict(zip(keys, row, strict=True)) for row in rows)

    def _columns(self, packed: NDArray[Any]) -> Iterator[tuple[Layout, NDArray[Any]]]:
        edges = np.cumsum([part.size for part in self.parts[:-1]], dtype=int)
        return zip(self.parts, np.split(packed, edges, axis=1), strict=True)

    def to_json(self) -> dict[str, Any]:
        """Return the layout as values that `json` can write."""
        if self.parts:
            return {"parts": [part.to_json() for part in self.parts], "keys": self.keys}
        mixed = self.discrete.any() and not self.discrete.all()
        return {
            "shape": self.shape,
            "dtype": self.dtype.name,
            "low": _bound_to_json(self.low),
            "high": _bound_to_json(self.high),
            "discrete": self.discrete.tolist() if mixed else bool(self.discrete.all()),
            **({"labels": self.labels} if any(self.labels) else {}),
            **({"names": self.names} if self.names else {}),
            **({"text": True} if self.text else {}),
        }

    @classmethod
    def from_json(cls, state: Mapping[str, Any]) -> Layout:
        """Undo `to_json`."""
        if "parts" in state:
            keys = None if state["keys"] is None else tuple(state["keys"])
            return cls._join([cls.from_json(part) for part in state["parts"]], keys)
        shape = state["shape"]
        refuse_if_large("its layout", 8 * math.prod(shape), "the file is damaged")
        low, high = (
            np.resize(np.array(state[name], dtype=np.float64), shape) for name in ("low", "high")
        )
        leaf = cls._leaf(shape, state["dtype"], low, high, state["discrete"])
        leaf = replace(leaf, text=bool(state.get("text")))
        return leaf.with_columns(state.get("labels", ()), state.get("names"))


def _bound_to_json(bound: NDArray[np.float64]) -> list[str]:
    # Strings, because JSON has no infinity; one entry if all agree, as they do in an image.
    same = bool((bound == bound[:1]).all())
    return [repr(value) for value in (bound[:1] if same else bound).tolist()]


def _by_name(batch: Any, names: Sequence[str], *, has_words: bool) -> Any:
    """Put the columns of a table, or of a list of dicts, in the order of `names`."""
    if isinstance(batch, list) and batch and isinstance(batch[0], Mapping):
        batch = {name: [point.get(name) for point in batch] for name in batch[0]}
    given = list(batch) if isinstance(batch, Mapping) else column_names(batch)
    if given is None:
        return batch
    if missing := [name for name in names if name not in given]:
        if isinstance(batch, Mapping) or len(missing) < len(names) or has_words:
            raise ValueError(f"expected the columns {list(names)}, but got {given}")
        return batch
    columns = [np.asarray(batch[name]) for name in names]
    return np.column_stack([c.astype(object) if has_words else c for c in columns])


def _holds_arrays(batch: Any) -> bool:
    """Say whether this is an array, or tuples and dicts with only arrays in them."""
    if isinstance(batch, Mapping):
        batch = tuple(batch.values())
    if isinstance(batch, tuple):
        return bool(batch) and all(map(_holds_arrays, batch))
    return isinstance(batch, np.ndarray)


def column_names(batch: Any) -> list[str] | None:
    """Return the names in a pandas, polars or Arrow table."""
    names = getattr(batch, "column_names", getattr(batch, "columns", None))
    return list(names) if names is not None and all(isinstance(n, str) for n in names) else None


def _as_array(batch: Any) -> NDArray[Any]:
    """Return a batch as an array of any type."""
    if np.ma.is_masked(batch):
        raise ValueError(f"row {np.argwhere(batch.mask)[0, 0]} is masked; fill it in, or delete it")
    try:
        array = np.asarray(batch)
    except ValueError:
        raise ValueError("expected a batch of points that all have one shape") from None
    if array.ndim == 0:
        raise ValueError(f"expected a batch, got the single value {batch!r}; put it in a list")
    return array


def _numeric(array: NDArray[Any]) -> NDArray[Any]:
    """Return the array if it holds numbers."""
    if array.dtype.kind not in "biuf":
        raise TypeError(f"expected numbers, got values of type {array.dtype}")
    return array
