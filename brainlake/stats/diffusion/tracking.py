"""Probabilistic streamlines from each region's border with the white matter to other regions."""

from dataclasses import dataclass

import numpy as np
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.tracker import probabilistic_tracking
from scipy import ndimage

STEP_VOXELS, MAX_ANGLE, MAX_LENGTH_MM = 0.5, 30, 300
_LINES_AT_ONCE = 5000


@dataclass(frozen=True)
class Connections:
    """The streamlines between regions: rows are the regions seeded, and columns those reached."""

    counts: np.ndarray
    total_mm: np.ndarray
    seeded: np.ndarray  # whether each region borders the white matter

    def weights(self) -> np.ndarray:
        """Return the share of a region's arriving streamlines, averaged over both ways."""
        shares = self.counts / np.maximum(self.counts.sum(axis=1, keepdims=True), 1)
        return np.where(np.outer(self.seeded, self.seeded), (shares + shares.T) / 2, np.nan)

    def lengths(self) -> np.ndarray:
        """Return the mean of both ways' mean lengths. NaN unless both ways have a streamline."""
        means = self.total_mm / np.where(self.counts, self.counts, np.nan)
        return (means + means.T) / 2


def white_matter(fa: np.ndarray, labels: np.ndarray, min_fa: float) -> np.ndarray:
    """Mark the unlabelled anisotropic voxels, and one-voxel gaps between those and a region."""
    free = np.isfinite(fa) & (labels == 0)
    white = free & (fa >= min_fa)
    return white | (free & ndimage.binary_dilation(white) & ndimage.binary_dilation(labels > 0))


def connect(
    harmonics: np.ndarray,
    white: np.ndarray,
    labels: np.ndarray,
    n_regions: int,
    voxel_mm: np.ndarray,
    per_region: int,
    seed: int,
) -> Connections:
    """Track `per_region` streamlines from each region's border, and count where they arrive.

    `harmonics` has a row per voxel of `white`, in C order. Labels count from 1.
    """
    white, labels = np.pad(white, 2), np.pad(labels, 2)
    corners = np.argwhere(white)
    box = tuple(map(slice, corners.min(axis=0) - 2, corners.max(axis=0) + 3))
    white, labels = white[box], labels[box]
    field = np.zeros((*white.shape, harmonics.shape[1]))
    field[white] = harmonics
    stop = BinaryStoppingCriterion(white.astype(np.uint8))
    owners, centres, normals = _border_faces(white, labels)
    step = STEP_VOXELS * voxel_mm.min()
    counts, total_mm = np.zeros((2, n_regions + 1, n_regions + 1))
    for region in np.unique(owners):
        random, faces = np.random.default_rng([seed, region]), np.flatnonzero(owners == region)
        areas = np.abs(normals[faces]) @ (1 / voxel_mm)
        for done in range(0, per_region, _LINES_AT_ONCE):
            chosen = random.choice(
                faces, min(_LINES_AT_ONCE, per_region - done), p=areas / areas.sum()
            )
            across = random.uniform(-0.49, 0.49, (len(chosen), 3)) * (normals[chosen] == 0)
            lines = probabilistic_tracking(
                centres[chosen] + 0.45 * normals[chosen] + across,
                stop,
                np.eye(4),
                sh=field,
                voxel_size=voxel_mm.astype(np.float64),
                step_size=step,
                max_angle=MAX_ANGLE,
                min_len=0,
                max_len=MAX_LENGTH_MM,
                nbr_threads=1,
                random_seed=int(random.integers(1, 2**31 - 1)),
            )
            ends, lengths = _ends([line for line in lines if len(line) > 1], labels, white)
            joins = (ends == region).sum(axis=1) == 1
            reached = ends[joins].sum(axis=1) - region
            np.add.at(counts[region], reached, 1)
            np.add.at(total_mm[region], reached, step * lengths[joins])
    seeded = np.isin(np.arange(1, n_regions + 1), owners)
    return Connections(counts[1:, 1:], total_mm[1:, 1:], seeded)


def _border_faces(white: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find the faces between regions and white matter.

    Return each one's region, its white voxel, and the direction from that to the region.
    """
    voxels, found = np.argwhere(white), []
    for normal in (*np.eye(3, dtype=int), *-np.eye(3, dtype=int)):
        owners = labels[tuple((voxels + normal).T)]
        touching = owners > 0
        found.append((owners[touching], voxels[touching], np.tile(normal, (touching.sum(), 1))))
    return tuple(np.concatenate(part) for part in zip(*found, strict=True))


def _ends(
    lines: list[np.ndarray], labels: np.ndarray, white: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the label at both ends of each line, 0 for none, and the steps between the borders."""
    tips = np.array([line[[0, -1, 1, -2]] for line in lines]).reshape(-1, 2, 2, 3)
    last, heading = tips[:, 0], tips[:, 0] - tips[:, 1]
    # The tracker stops within a step of the border, so follow each end to where it crosses.
    beyond = np.linspace(-1, 1.5, 26)
    points = np.rint(last[:, :, None] + beyond[:, None] * heading[:, :, None]).astype(int)
    at = tuple(np.moveaxis(points.clip(0, np.array(white.shape) - 1), -1, 0))
    crossing = (~white[at]).argmax(axis=2)
    ends = np.take_along_axis(labels[at], crossing[..., None], axis=2)[..., 0]
    steps = np.array([len(line) - 1 for line in lines]) + (beyond[crossing] - 0.05).sum(axis=1)
    return ends, np.maximum(steps, 0.1)
