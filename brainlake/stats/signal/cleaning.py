"""Trends, confounds and unwanted frequencies, removed by one orthogonal projection.

Done one after another, each step would put back some of what the one before took out.
"""

from dataclasses import dataclass

import numpy as np

from brainlake.errors import BrainlakeError, counted

_RANK_TOLERANCE = 1e-9
_TILE_VALUES = 2**17


@dataclass(frozen=True)
class Projection:
    """The orthogonal projection of time that cleans one scan."""

    kept: np.ndarray  # a flag per frame
    # Orthonormal columns, of what stays or of what goes: whichever has fewer.
    basis: np.ndarray
    stays: bool
    dof: int


def projection(
    kept: np.ndarray, confounds: np.ndarray, degree: int, band: tuple[float, float] | None
) -> Projection:
    """Build the projection that removes trends, confounds and frequencies outside `band`.

    It is least squares on the kept frames. `band` is in cycles per frame, and includes its ends.
    """
    n_frames = len(kept)
    trends = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_frames), degree)
    columns = np.column_stack([trends[:, 1:], confounds])[kept]
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    columns = columns - columns.mean(axis=0)
    # Leaving a frame out is the same as giving it a regressor of its own.
    nuisance = np.zeros((n_frames, columns.shape[1]))
    nuisance[kept] = columns / np.linalg.norm(columns, axis=0)
    spikes = np.arange(n_frames)[:, None] == np.flatnonzero(~kept)
    nuisance = np.column_stack([nuisance, spikes])

    waves, frequencies = _fourier_basis(n_frames)
    low, high = band or (0, np.inf)
    passed = (frequencies > 0) & (frequencies >= low - 1e-12) & (frequencies <= high + 1e-12)
    # Within the band there are few columns to decompose, however long the scan is.
    directions, sizes, _ = np.linalg.svd(waves[:, passed].T @ nuisance)
    rank = int((sizes > _RANK_TOLERANCE).sum())
    dof = int(passed.sum()) - rank
    if 2 * dof <= n_frames:
        return Projection(kept, waves[:, passed] @ directions[:, rank:], True, dof)
    removed = np.column_stack([waves[:, ~passed], waves[:, passed] @ directions[:, :rank]])
    return Projection(kept, removed, False, dof)


def _fourier_basis(n_frames: int) -> tuple[np.ndarray, np.ndarray]:
    cosines, sines = np.arange(n_frames // 2 + 1), np.arange(1, (n_frames + 1) // 2)
    step = 2 * np.pi / n_frames * np.arange(n_frames)[:, None]
    waves = np.column_stack([np.cos(step * cosines), np.sin(step * sines)])
    return waves / np.linalg.norm(waves, axis=0), np.r_[cosines, sines] / n_frames


def interpolate(series: np.ndarray, good: np.ndarray) -> None:
    """Replace the frames that are not `good`, in place: linearly, or at the ends by the nearest."""
    anchors = np.flatnonzero(good)
    for frame in np.flatnonzero(~good):
        following = int(np.searchsorted(anchors, frame))
        before, after = anchors[max(following - 1, 0)], anchors[min(following, len(anchors) - 1)]
        share = float((frame - before) / (after - before)) if after > before else 0.0
        series[frame] = series[before] + share * (series[after] - series[before])


def residuals(series: np.ndarray, fit: Projection, good: np.ndarray) -> np.ndarray:
    """Return the cleaned series, with each location's mean added back.

    Kept frames that are not `good` are interpolated first. Frames that are not kept become NaN, as
    do locations with gaps.
    """
    basis, censored = fit.basis.astype(np.float32), ~fit.kept
    averaging = (fit.kept / fit.kept.sum()).astype(np.float32)
    cleaned, width = np.empty_like(series), max(256, _TILE_VALUES // len(series))
    for start in range(0, series.shape[1], width):
        tile = series[:, start : start + width].copy()
        # Small differences from a first value keep digits that a mean of 10,000 would cost.
        offset = tile[good.argmax()].copy()
        with np.errstate(invalid="ignore"):
            tile -= offset
            tile[~good] = 0
            if not censored.any():
                interpolate(tile, good)
            mean = averaging @ tile + offset
            mean[~np.isfinite(mean)] = np.nan
            fitted = basis @ (basis.T @ tile)
            if not fit.stays:
                np.subtract(tile, fitted, out=fitted)
            np.add(fitted, mean, out=cleaned[:, start : start + width])
    cleaned[censored] = np.nan
    return cleaned


def grand_mean(frames: np.ndarray) -> float:
    """Return the mean of the locations that vary, so that zeros around a brain do not count."""
    low, high = frames.min(axis=0), frames.max(axis=0)
    inside = low < high
    if not inside.any():
        raise BrainlakeError(f"varies at none of its {counted(len(inside), 'location')}")
    mean = float(frames.mean(axis=0, dtype=np.float64)[inside].mean())
    if not mean > (high - low)[inside].mean() / 10:
        raise BrainlakeError(
            f"has a grand mean of {mean:.3g}, so it is centred already and cannot be scaled. "
            "Add --grand-mean 0"
        )
    return mean
