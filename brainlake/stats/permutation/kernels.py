"""Turns the products of shuffled designs with unit residuals into statistics.

`products` is (design columns, shuffles, locations), the tested columns last.
"""

import numba
import numpy as np

from brainlake.stats.models.subsets import cholesky

# Of a unit column's square: less than this is rounding.
_DEPENDENT = 1e-7


def orthonormalised(effects: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
    """Make each shuffle's (rank, shuffles, scans) `effects` orthonormal, also to `nuisance`."""
    for k, effect in enumerate(effects):
        effect -= (effect @ nuisance.T) @ nuisance
        for earlier in effects[:k]:
            effect -= earlier * np.einsum("ij,ij->i", earlier, effect)[:, None]
        square = np.einsum("ij,ij->i", effect, effect)
        effect *= np.where(square > _DEPENDENT, np.maximum(square, _DEPENDENT) ** -0.5, 0)[:, None]
    return effects


@numba.njit(nogil=True, cache=True, fastmath=True, inline="always")
def _shares(
    products: np.ndarray, shuffle: int, rank: int, explained: np.ndarray, left: np.ndarray
) -> None:
    """Fill in the share that the effect explains, and the share that the nuisance leaves."""
    n_rows, _, width = products.shape
    explained[:] = 0
    left[:] = 1
    for row in range(n_rows - rank):
        values = products[row, shuffle]
        for j in range(width):
            left[j] -= values[j] * values[j]
    for row in range(n_rows - rank, n_rows):
        values = products[row, shuffle]
        for j in range(width):
            explained[j] += values[j] * values[j]


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def raise_maxima(
    products: np.ndarray, rank: int, direction: int, floor: float, largest: np.ndarray
) -> None:
    """Raise each shuffle's `largest` to its greatest partial r squared over these locations.

    That rises with the size of t and F. One-sided, it is negative for an effect against
    `direction`.
    """
    _, n_shuffles, width = products.shape
    explained, left = np.empty(width, products.dtype), np.empty(width, products.dtype)
    for shuffle in range(n_shuffles):
        _shares(products, shuffle, rank, explained, left)
        if direction:
            values = products[-1, shuffle]
            for j in range(width):
                explained[j] = -explained[j] if (values[j] < 0) == (direction > 0) else explained[j]
        # Counting vectorises where a running maximum does not, and a new record is rare.
        best, records = largest[shuffle], np.int32(0)
        for j in range(width):
            records = np.int32(records + (explained[j] > best * left[j]))
        if records:
            for j in range(width):
                if explained[j] > best * left[j]:
                    best = max(best, explained[j] / max(left[j], floor))
            largest[shuffle] = best


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def complete_roots(products: np.ndarray, rank: int, scale: float, floor: float) -> np.ndarray:
    """Return t, or the square root of F, as (shuffles, locations) where no scan is missing.

    `scale` is the residual dof over the rank.
    """
    _, n_shuffles, width = products.shape
    explained, left = np.empty(width, products.dtype), np.empty(width, products.dtype)
    roots = np.empty((n_shuffles, width), products.dtype)
    for shuffle in range(n_shuffles):
        _shares(products, shuffle, rank, explained, left)
        values, out = products[-1, shuffle], roots[shuffle]
        for j in range(width):
            root = np.sqrt(scale * explained[j] / max(left[j] - explained[j], floor))
            out[j] = -root if (values[j] < 0) & (rank == 1) else root
    return roots


@numba.njit(nogil=True, cache=True, error_model="numpy")
def incomplete_roots(
    products: np.ndarray,
    bases: np.ndarray,
    rank: int,
    starts: np.ndarray,
    present: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return t, or the square root of F, and its dof, at locations where scans are missing.

    The rows of those scans are taken out of the design's Gram matrix.
    """
    n_rows, n_shuffles, width = products.shape
    _, p, n = bases.shape
    roots, dofs = np.full((n_shuffles, width), np.nan), np.zeros((n_shuffles, width))
    ends, missing = np.zeros(len(present) + 1, np.int64), np.nonzero(~present)[1]
    for run in range(len(present)):
        ends[run + 1] = ends[run] + n - present[run].sum()
    gram, whitened = np.empty((p, p)), np.empty(p)
    for shuffle in range(n_shuffles):
        scans = np.ascontiguousarray(bases[shuffle].T)
        whole = bases[shuffle] @ scans
        for run in range(len(present)):
            for a in range(p):
                for b in range(a + 1):
                    gram[a, b] = whole[a, b]
            for i in missing[ends[run] : ends[run + 1]]:
                for a in range(p):
                    for b in range(a + 1):
                        gram[a, b] -= scans[i, a] * scans[i, b]
            cholesky(gram, _DEPENDENT)
            dof, estimable = n - (ends[run + 1] - ends[run]), True
            for a in range(p):
                dof -= gram[a, a] > 0
                estimable &= a < p - rank or gram[a, a] > 0
            if dof < 1 or not estimable:
                continue
            for j in range(starts[run], starts[run + 1]):
                explained, left = 0.0, 1.0
                for a in range(p):
                    value = products[a - (p - n_rows), shuffle, j] if a >= p - n_rows else 0.0
                    for b in range(a):
                        value -= gram[a, b] * whitened[b]
                    whitened[a] = value / gram[a, a] if gram[a, a] else 0.0
                    left -= whitened[a] ** 2
                    explained += whitened[a] ** 2 * (a >= p - rank)
                root = np.sqrt(dof / rank * explained / max(left, floor))
                roots[shuffle, j] = -root if rank == 1 and whitened[-1] < 0 else root
                dofs[shuffle, j] = dof
    return roots, dofs


def raise_to_largest(z: np.ndarray, signs: tuple[int, ...], largest: np.ndarray) -> None:
    """Raise each shuffle's `largest` to its largest (shuffles, locations) z of these `signs`."""
    for sign in signs:
        extreme = (np.fmax if sign > 0 else np.fmin).reduce(z, axis=1)
        np.fmax(largest, sign * extreme, out=largest)
