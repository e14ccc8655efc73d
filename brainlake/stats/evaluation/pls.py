"""Partial least squares correlation between a measure and columns or classes."""

from dataclasses import dataclass

import numpy as np

from brainlake.stats.corrections import permutation_p
from brainlake.stats.evaluation.bootstrap import BATCH, TILE, batches, inner_products
from brainlake.stats.permutation.shuffles import Shuffles

# Below this share, a sum of squares is float64 rounding.
_NOTHING = 1e-12


def standardised(values: np.ndarray) -> np.ndarray:
    """Return each column as z-scores, with the sample's standard deviation."""
    centred = values - values.mean(axis=0)
    centred /= np.sqrt(np.einsum("ij,ij->j", centred, centred) / (len(values) - 1))
    return centred


@dataclass(frozen=True)
class Outcomes:
    """What the measure is set against: standardised columns, or the indicators of classes."""

    columns: np.ndarray  # (subjects, outcomes)
    are_classes: bool

    def contrasts(self, weights: np.ndarray) -> np.ndarray:
        """Return (resamples, outcomes, subjects) rows that take z-scores to the matrix R.

        R is the (outcomes, locations) matrix that PLS decomposes.

        It holds class means less their average, or correlations.
        """
        n, weights = len(self.columns), weights[:, None]
        if self.are_classes:
            means = weights * self.columns.T / self.columns.sum(axis=0)[:, None]
            return means - means.mean(axis=1, keepdims=True)
        centred = self.columns.T - (weights @ self.columns).transpose(0, 2, 1) / n
        variance = (weights * centred**2).sum(axis=2, keepdims=True) / (n - 1)
        return weights * centred * _inverse_root(variance) / (n - 1)

    @property
    def observed(self) -> np.ndarray:
        """The (outcomes, subjects) contrasts of the sample itself."""
        return self.contrasts(np.ones((1, len(self.columns))))[0]


def _inverse_root(variance: np.ndarray) -> np.ndarray:
    """Return 1 / SD, or 0 for what is constant in a resample and so correlated with nothing."""
    return np.where(variance > _NOTHING, variance, np.inf) ** -0.5


def cross_products(outcomes: Outcomes, shuffles: Shuffles | None, z: np.ndarray) -> np.ndarray:
    """Return R @ R.T for the sample, then for each shuffle.

    They add over blocks. R is the (outcomes, locations) matrix of `Outcomes.contrasts` times `z`.
    """
    contrasts = outcomes.observed
    cross = contrasts @ z
    observed = (cross @ cross.T)[None]
    if shuffles is None:
        return observed
    rows = (
        np.ascontiguousarray(shuffles.apply(batch, contrasts).transpose(1, 0, 2))
        for batch in range(shuffles.n_batches)
    )
    return np.concatenate([observed, inner_products(rows, shuffles.count * len(cross), z)])


def decompose(product: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the singular values above 0 and the (outcomes, components) vectors of R, from R @ R.T.

    Each vector's largest entry is made positive.

    Of two equal entries, as two classes always have, that is the later.
    """
    squares, vectors = np.linalg.eigh(product)
    kept = np.flatnonzero(squares > _NOTHING * squares[-1])[::-1]
    vectors = vectors[:, kept]
    backwards = vectors[::-1]
    largest = backwards[np.abs(backwards).round(9).argmax(axis=0), np.arange(len(kept))]
    return np.sqrt(squares[kept]), vectors * np.sign(largest)


def step_down_p(products: np.ndarray, exhaustive: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each component's p, and the first one's null distribution.

    A component is compared with the largest singular value that shuffles reach without the
    earlier components' outcome patterns. Comparing the second with the shuffles' second, as is
    usual, finds too many once the first is real.
    """
    singular, _ = decompose(products[0])
    basis = np.linalg.eigh(products[0])[1][:, ::-1]
    rotated = basis.T @ products[1:] @ basis
    nulls = [np.linalg.eigvalsh(rotated[:, k:, k:])[:, -1] for k in range(len(singular))]
    p = [
        permutation_p(np.array(value**2 * (1 - 1e-9)), null, exhaustive)
        for value, null in zip(singular, nulls, strict=True)
    ]
    return np.maximum.accumulate(p), np.sqrt(np.maximum(nulls[0], 0))


def bootstrap_errors(
    outcomes: Outcomes, vectors: np.ndarray, counts: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """Return the (components, locations) standard errors of saliences times singular values.

    Rotating a resample's components onto the observed outcome patterns (Procrustes) is the
    same as projecting its matrix R on them, so no resample needs an SVD.
    """
    n, squares = len(z), z**2
    observed = vectors.T @ outcomes.observed @ z
    first, second = np.zeros((2, *observed.shape))
    for weights in batches(counts):
        rows = (vectors.T @ outcomes.contrasts(weights)).reshape(-1, n)
        for start in range(0, z.shape[1], TILE):
            tile = slice(start, start + TILE)
            variance = (weights @ squares[:, tile] - (weights @ z[:, tile]) ** 2 / n) / (n - 1)
            moved = (rows @ z[:, tile]).reshape(len(weights), len(observed), -1)
            moved *= _inverse_root(variance)[:, None]
            moved -= observed[:, tile]
            first[:, tile] += moved.sum(axis=0)
            second[:, tile] += np.einsum("bcv,bcv->cv", moved, moved)
    return np.sqrt(np.maximum(second - first**2 / len(counts), 0) / (len(counts) - 1))


def work_bytes(outcomes: Outcomes) -> int:
    """Return the bytes that one batch of shuffles or resamples holds."""
    n, width = outcomes.columns.shape
    return 8 * 4 * BATCH * width * (n + TILE)
