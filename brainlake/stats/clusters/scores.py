"""Exact TFCE, and the extent or mass of clusters. Each sign of z is treated apart."""

from dataclasses import dataclass

import numba
import numpy as np

from brainlake.stats.clusters.graph import ROOT, Graph


@dataclass(frozen=True)
class Enhancement:
    """Exact TFCE: the integral over heights h up to z of extent(h)^E h^H, with no step size."""

    graph: Graph
    weights: np.ndarray
    e: float
    h: float

    @classmethod
    def on(cls, graph: Graph, e: float, h: float) -> "Enhancement":
        """Set up TFCE on a graph.

        Voxels are counted, as in PALM and FSL, and vertices weighed by their area.
        """
        return cls(graph, graph.extents if graph.unit == "mm2" else np.ones(len(graph.table)), e, h)

    def scores(self, z: np.ndarray, signs: tuple[int, ...]) -> np.ndarray:
        """Return each location's TFCE with the sign of z, and 0 where that is none of `signs`."""
        scores = np.zeros(len(z))
        for sign in signs:
            order, values = self._above_zero(sign * z)
            scores[order] = sign * values
        return scores

    def largest(self, z: np.ndarray, signs: tuple[int, ...]) -> float:
        """Return the largest absolute TFCE among the locations whose z has one of `signs`."""
        return max(self._above_zero(sign * z)[1].max(initial=0) for sign in signs)

    def _above_zero(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tree = self.graph.tree(heights, 0.0, self.weights)
        return tree.order, _integrate(heights, tree.order, tree.parent, tree.size, self.e, self.h)


@dataclass(frozen=True)
class Clustering:
    """Clusters of connected locations beyond a threshold, scored by extent or by mass.

    Mass is the sum of extent times |z|.
    """

    graph: Graph
    mass: bool = False

    def clusters(
        self, z: np.ndarray, signs: tuple[int, ...], threshold: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each location's cluster from 1, or 0; and the scores of clusters 1, 2..."""
        labels, scores = np.zeros(len(z), np.int64), np.empty(0)
        for sign in signs:
            tree = self.graph.tree(sign * z, threshold, self._weights(z))
            labels[tree.order] = len(scores) + _number(tree.parent)
            scores = np.append(scores, tree.size[tree.parent == ROOT][::-1])
        return labels, scores

    def largest(self, z: np.ndarray, signs: tuple[int, ...], threshold: float) -> float:
        """Return the score of the largest cluster, or 0 if there is none."""
        weights = self._weights(z)
        return max(self.graph.tree(s * z, threshold, weights).size.max(initial=0) for s in signs)

    def _weights(self, z: np.ndarray) -> np.ndarray:
        return self.graph.extents * np.abs(z) if self.mass else self.graph.extents


@numba.njit(nogil=True, cache=True, fastmath=True)
def _integrate(
    heights: np.ndarray, order: np.ndarray, parent: np.ndarray, size: np.ndarray, e: float, h: float
) -> np.ndarray:
    """Return each node's TFCE.

    A cluster keeps its extent from a node's height down to its parent's.
    """
    count = len(order)
    # The place after the last node stands for ROOT: height 0, and nothing below it.
    areas, totals = np.zeros(count + 1), np.zeros(count + 1)
    for node in range(count):
        areas[node] = heights[order[node]]
    if h == 2:
        for node in range(count):
            areas[node] *= areas[node] * areas[node] / 3
    else:
        for node in range(count):
            areas[node] = areas[node] ** (h + 1) / (h + 1)
    powers = np.sqrt(size) if e == 0.5 else size if e == 1 else size**e
    for node in range(count - 1, -1, -1):
        below = parent[node]
        totals[node] = totals[below] + powers[node] * (areas[node] - areas[below])
    return totals[:count]


@numba.njit(nogil=True, cache=True)
def _number(parent: np.ndarray) -> np.ndarray:
    """Number the clusters from 1, the last root first, and return each node's number."""
    numbers, count = np.empty(len(parent), np.int64), 0
    for node in range(len(parent) - 1, -1, -1):
        count += parent[node] == ROOT
        numbers[node] = count if parent[node] == ROOT else numbers[parent[node]]
    return numbers
