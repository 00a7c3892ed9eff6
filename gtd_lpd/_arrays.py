"""Names for arrays, and ways to cut them up and to add them up."""

from dataclasses import fields
from typing import Any, Self, cast

from numpy.typing import NDArray

Array = NDArray[Any]
Vector = NDArray[Any]  # of float64, which the stubs of many NumPy operations do not keep
Matrix = Any  # a 2-D array, a sparse matrix or a LinearOperator


def flat(values: NDArray[Any]) -> NDArray[Any]:
    """Return a batch as (n, size)."""
    return values.reshape(len(values), -1)


def row_blocks(n: int, size: int) -> list[slice]:
    """Cut n rows into blocks, to bound memory or to share out among threads."""
    return [slice(start, start + size) for start in range(0, n, size)]


class Additive:
    """A dataclass of sums over some steps. Two add field by field, unless one is None."""

    def __add__(self, other: Self) -> Self:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(cast(Any, self)))
        return type(self)(*(a if a is None or b is None else a + b for a, b in pairs))
