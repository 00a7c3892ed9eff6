"""A tile matrix as the product of two with far fewer entries.

A few tilings together cut the observations into many fewer cells than there are observations.
So their weights can be summed once a cell, and each observation then needs one look-up a group.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from gtd_lpd.features.base import distinct
from gtd_lpd.features.cells import sparse_rows
from gtd_lpd.mspbe.solver.factored import Product

_WORTHWHILE = 0.8  # of the entries; two products have more overhead than one


def compressed(rows: sp.csr_array) -> Product | sp.csr_array:
    """Return the cheapest form of a matrix that has the same number of ones in each row."""
    m, d = rows.shape
    tilings = rows.nnz // m
    tiles = np.ascontiguousarray(rows.indices.reshape(m, tilings).T)
    groups, blocks, offset = [], [], 0
    first, cells, count = 0, np.zeros(m, dtype=np.int64), 1
    for tiling in range(tilings + 1):
        if tiling < tilings:
            own = tiles[tiling] - tiles[tiling].min()
            width = int(own.max()) + 1
            codes, finer = distinct(cells * width + own, count * width)
            # Joining costs entries in the cells' matrix; a new group costs one entry a row.
            if tiling == first or len(codes) * (tiling - first + 1) - count * (tiling - first) < m:
                cells, count = finer, len(codes)
                continue
        members = np.empty(count, dtype=np.intp)
        members[cells] = np.arange(m)
        groups.append(cells + offset)
        blocks.append(sparse_rows(tiles[first:tiling, members].T, d))
        offset += count
        if tiling < tilings:
            codes, cells = distinct(own.astype(np.int64), width)
            first, count = tiling, len(codes)
    left = sparse_rows(np.array(groups, dtype=np.int32).T, offset)
    right = sp.vstack(blocks, format="csr")
    return Product(left, right) if left.nnz + right.nnz < _WORTHWHILE * rows.nnz else rows
