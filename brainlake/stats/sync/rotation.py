"""The orthogonal transform of time that brings one scan closest to another."""

import numpy as np
from scipy import linalg

from brainlake.stats.sync.series import Strips, column_products, cross_product


def procrustes(cross: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the R that brings R Y closest to X, and their summed correlation. `cross` is X Y'."""
    try:
        left, strengths, right = np.linalg.svd(cross, full_matrices=False)
    except np.linalg.LinAlgError:
        # The divide-and-conquer driver now and then fails on a singular matrix.
        left, strengths, right = linalg.svd(cross, full_matrices=False, lapack_driver="gesvd")
    return left @ right, float(strengths.sum())


def synced(scan: Strips, reference: Strips, n_scan: int, n_reference: int) -> list[np.ndarray]:
    """Rotate `scan` into the time of `reference`.

    They are centred over their first `n_scan` and `n_reference` frames.
    """
    cross = cross_product(reference, scan)
    # The data leave the constant's image open. Pinning it keeps the synced series centred.
    cross[:n_reference, :n_scan] += (1 + np.abs(cross).max()) / len(cross)
    rotation = procrustes(cross)[0].astype(np.float32)
    return [rotation @ strip for strip in scan]


def geodesic(scan: Strips, atlas: Strips, whole: bool) -> list[np.ndarray]:
    """Return the angle at each location between an atlas's unit series and a scan synced to it.

    `whole` says that the scan's series are of unit length, not cut to their leading part.
    """
    rotation = procrustes(cross_product(scan, atlas))[0].astype(np.float32)
    keeps_lengths = whole and rotation.shape[0] >= rotation.shape[1]
    angles = []
    for series, strip in zip(scan, atlas, strict=True):
        moved = rotation @ strip
        if keeps_lengths:
            # The chord keeps the digits of a small angle, which its cosine loses.
            moved -= series
            angles.append(2 * np.arcsin(np.minimum(np.sqrt(column_products(moved, moved)) / 2, 1)))
        else:
            angles.append(np.arccos(column_products(moved, series).clip(-1, 1)))
    return angles


def chance_correlation(rank: int, n_locations: int) -> float:
    """Return the mean correlation that unrelated noise reaches when it is synced."""
    return min(0.85 * (rank / n_locations) ** 0.5, 1.0)
