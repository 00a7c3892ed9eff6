"""Names for arrays, and two ways of cutting them up."""

from typing import Any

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
