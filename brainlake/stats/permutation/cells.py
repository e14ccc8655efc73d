"""Cuts the scans into cells, within each of which the design has few independent columns.

With 21 sites and four other terms a design has 25 columns, but only five within one site. A
product with the design, taken cell by cell, then needs a fifth of the work.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

# Of a unit column: what is left of it below this is rounding.
_DEPENDENT = 1e-9
# A coordinate costs as much as this many scans do in the product, and two more for each column.
_COORDINATE_COST = 40
_CLUSTERING_STEPS = 8


class Cells(NamedTuple):
    """A design as an orthonormal basis for each cell. No cell spans two variance groups."""

    order: np.ndarray  # the scans, by group and then by cell
    bounds: np.ndarray  # where each cell starts in that order, and where the last ends
    offsets: np.ndarray  # the same among the coordinates, which are the rows of all bases
    groups: np.ndarray  # of each cell
    local: np.ndarray  # (largest rank, ordered scans): the bases, padded with 0
    to_design: np.ndarray  # (coordinates, columns)

    def spans(self) -> list[tuple[slice, int]]:
        """Return each cell's ordered scans, and its rank."""
        ranks = np.diff(self.offsets).tolist()
        return [(slice(*ends), k) for ends, k in zip(pairwise(self.bounds), ranks, strict=True)]

    def group_spans(self) -> list[slice]:
        """Return each variance group's ordered scans."""
        firsts = np.searchsorted(self.groups, np.arange(self.groups[-1] + 2))
        return [slice(*ends) for ends in pairwise(self.bounds[firsts])]


def cells_of(basis: np.ndarray, groups: np.ndarray, finer: np.ndarray) -> Cells:
    """Make a cell of each variance group, or of each of its `finer` labels if that saves work."""
    overhead = _COORDINATE_COST + 2 * basis.shape[1]
    members, bases, owners = [], [], []
    for group in range(groups.max() + 1):
        scans = np.flatnonzero(groups == group)
        cut = [scans]
        local = [_local_basis(basis[scans])]
        labels = np.unique(finer[scans])
        if 1 < len(labels) < (cost := _cost(local, overhead)) / overhead:
            parts = [scans[finer[scans] == label] for label in labels]
            smaller = [_local_basis(basis[part]) for part in parts]
            if _cost(smaller, overhead) < cost:
                cut, local = parts, smaller
        members += cut
        bases += local
        owners += [group] * len(cut)
    ranks = [len(rows) for rows in bases]
    return Cells(
        np.concatenate(members),
        np.cumsum([0, *map(len, members)]),
        np.cumsum([0, *ranks]),
        np.array(owners),
        np.ascontiguousarray(
            np.hstack([np.pad(q, ((0, max(ranks) - len(q)), (0, 0))) for q in bases])
        ),
        np.vstack([rows @ basis[scans] for rows, scans in zip(bases, members, strict=True)]),
    )


def alike_rows(basis: np.ndarray) -> np.ndarray:
    """Label the rows of an orthonormal design by k-means, which finds the levels of its factors.

    The labels decide only how fast the shuffles are, never what they give.
    """
    seeds = linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    labels = np.linalg.solve(basis[seeds].T, basis.T).argmax(axis=0)
    for _ in range(_CLUSTERING_STEPS):
        members = labels == np.unique(labels)[:, None]
        centres = members @ basis / members.sum(axis=1, keepdims=True)
        labels = (2 * basis @ centres.T - (centres**2).sum(axis=1)).argmax(axis=1)
    return labels


def _local_basis(rows: np.ndarray) -> np.ndarray:
    """Return (rank, scans) orthonormal rows that span the columns of `rows`."""
    left, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    return left.T[: max(1, int((sizes > _DEPENDENT).sum()))]


def _cost(bases: list[np.ndarray], overhead: int) -> int:
    return sum(rows.size + overhead * len(rows) for rows in bases)
