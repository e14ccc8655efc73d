"""Whether b-vectors are flipped or swapped: fibres must lead to voxels that point the same way."""

import itertools
from dataclasses import dataclass

import numpy as np

_MIN_FA = 0.3
_FEWEST_VOXELS, _MOST_VOXELS = 1000, 30_000
_STEPS = (-3, -1.5, 1.5, 3)  # in voxels
_MIN_GAIN, _MIN_Z = 1.02, 5.0


@dataclass(frozen=True)
class Coherence:
    """How well a scan's b-vectors fit its fibres, beside the best other order and signs."""

    gain: float  # of the best other table over the given one; NaN with nothing to judge by
    flipped: bool
    better: str  # that table in terms of the given one's axes, such as "x, -y, z"


def check_coherence(fa: np.ndarray, direction: np.ndarray, voxel_mm: np.ndarray) -> Coherence:
    """Try all 24 orders and signs of the axes on volumes of FA and of the main direction."""
    strong = fa > _MIN_FA
    starts = np.argwhere(strong)
    starts = starts[:: 1 + len(starts) // _MOST_VOXELS]
    if len(starts) < _FEWEST_VOXELS:
        return Coherence(np.nan, False, "")
    weights = np.where(strong, fa, 0)
    own = direction[tuple(starts.T)]

    def score(order: tuple[int, ...], signs: np.ndarray) -> np.ndarray:
        heading = own[:, order] * signs * voxel_mm.mean() / voxel_mm
        total = np.zeros(len(starts))
        for step in _STEPS:
            ends = np.rint(starts + step * heading).astype(int)
            inside = ((ends >= 0) & (ends < fa.shape)).all(axis=1)
            at = tuple(ends[inside].T)
            # Turning both directions alike leaves their angle as it is.
            cosines = np.nan_to_num((direction[at] * own[inside]).sum(axis=1))
            total[inside] += weights[at] * cosines**8
        return total * weights[tuple(starts.T)]

    flips = [np.ones(3), *(1 - 2 * np.eye(3))]
    given, *others = itertools.product(itertools.permutations(range(3)), flips)
    ours, best = score(*given), max(others, key=lambda table: score(*table).sum())
    theirs = score(*best)
    gain, difference = theirs.sum() / max(ours.sum(), 1e-12), theirs - ours
    certain = difference.mean() > _MIN_Z * difference.std() / np.sqrt(len(starts))
    better = ", ".join(
        ("-" if sign < 0 else "") + "xyz"[axis] for axis, sign in zip(*best, strict=True)
    )
    return Coherence(float(gain), bool(gain > _MIN_GAIN and certain), better)
