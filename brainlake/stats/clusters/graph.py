"""Which locations touch, and the tree of clusters that a falling threshold uncovers."""

from dataclasses import dataclass

import numba
import numpy as np

ROOT = -1
_UNSEEN = -1
_AHEAD = 512


@dataclass(frozen=True)
class Graph:
    """The locations whose extents share a unit, and which of them touch."""

    unit: str  # "mm2", "mm3" or "edges"
    positions: np.ndarray  # in the space
    # Each location's neighbours, padded with their count; or the two regions of each edge.
    table: np.ndarray
    extents: np.ndarray

    def tree(self, heights: np.ndarray, floor: float, weights: np.ndarray) -> "ClusterTree":
        """Build the tree by adding the locations above `floor`, the highest first.

        `floor` must not be negative. A cluster's size is the sum of its locations' `weights`.
        """
        keys = _keys(heights, floor)
        keys.sort()
        order = keys.astype(np.uint32)
        return ClusterTree(order, *_grow(order, self.table, self.unit == "edges", weights))


@dataclass(frozen=True)
class ClusterTree:
    """The clusters that form as a threshold falls.

    There is one node per location added, which stands for the cluster that it then belongs to.
    """

    order: np.ndarray  # the location
    parent: np.ndarray  # the later node at which that cluster next grows, or ROOT
    size: np.ndarray  # the sum of its weights


@numba.njit(nogil=True, cache=True)
def _keys(heights: np.ndarray, floor: float) -> np.ndarray:
    """Return a sort key for each location above `floor`, which puts the highest first.

    A height's inverted bits stand above its location, so that one integer sort orders both.
    """
    bits = heights.astype(np.float32).view(np.uint32)
    keys, count = np.empty(len(heights) + 1, np.uint64), 0
    for location in range(len(heights)):
        keys[count] = np.uint64(np.uint32(~bits[location])) << np.uint64(32) | np.uint64(location)
        count += heights[location] > floor
    return keys[:count]


@numba.njit(nogil=True, cache=True)
def _grow(
    order: np.ndarray, table: np.ndarray, by_region: bool, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's parent and size, by union-find.

    In `link`, a location points to another of its cluster, and the last one holds -2 - its node.
    """
    nobody, degree = len(table), table.shape[1]
    link = np.full(nobody + 1, _UNSEEN, np.int32)
    parent, size = np.full(len(order), ROOT, np.int32), np.empty(len(order))
    latest = np.full(int(table.max()) + 1 if by_region else 0, nobody, np.uint32)
    near, seen = np.empty((_AHEAD, degree), np.uint32), np.empty(degree + 1, np.uint32)
    for first in range(0, len(order), _AHEAD):
        last = min(first + _AHEAD, len(order))
        # Fetched ahead, in a loop whose cache misses overlap.
        for node in range(first, last):
            location = order[node]
            size[node] = weights[location]
            for k in range(degree):
                near[node - first, k] = table[location, k]
        for node in range(first, last):
            location, n_seen = order[node], 0
            if by_region:
                # Every earlier edge of a region is already joined to the latest one.
                for k in range(degree):
                    near[node - first, k] = latest[table[location, k]]
                for k in range(degree):
                    latest[table[location, k]] = location
            for k in range(degree):
                seen[n_seen] = near[node - first, k]
                n_seen += link[seen[n_seen]] != _UNSEEN
            head, largest, total = location, 0.0, size[node]
            link[location] = -2 - node
            for k in range(n_seen):
                other = end = seen[k]
                while link[end] >= 0:
                    end = np.uint32(link[end])
                if end != head:
                    child = np.uint32(-2 - link[end])
                    parent[child] = node
                    total += size[child]
                    if size[child] > largest:
                        link[head], link[end] = end, -2 - node
                        head, largest = end, size[child]
                    else:
                        link[end] = head
                if other != head:
                    link[other] = head
            size[node] = total
    return parent, size
