"""How one scan compares with its group, and what a time series or a connectome looks like."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from brainlake.stats.signal.missing import kept_frames, varying

MAD_TO_SD = 1.4826
UNUSUAL = 3.5  # robust SDs: the customary limit for a modified z-score
# Deviations are clipped to this many robust SDs, or a few wild values would decide the distance.
_LARGEST_DEVIATION = 10.0
_SIDE = re.compile(r"(?<![a-z])(?:lh|rh|left|right|l|r)(?![a-z])")


def median_and_spread(block: np.ndarray) -> np.ndarray:
    """Return the median and the robust SD of a (scans, locations) block, as two rows.

    Both are NaN where most scans have no value.
    """
    values = np.array(block.T, order="C")
    values[~np.isfinite(values)] = np.nan
    count, rows = (~np.isnan(values)).sum(axis=1), np.arange(len(values))

    def median() -> np.ndarray:
        # Sorting puts NaN last, and is far quicker than nanmedian.
        values.sort(axis=1)
        return (values[rows, (count - 1) // 2] + values[rows, count // 2]) / 2

    centre = median()
    np.abs(np.subtract(values, centre[:, None], out=values), out=values)
    return np.where(2 * count >= len(block), [centre, MAD_TO_SD * median()], np.nan)


def floored(centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Raise the spread to at least half of its median, wherever the group varies.

    Otherwise the rim of a mask would decide every distance.
    """
    varies = _varies(centre, spread)
    least = np.median(spread[varies]) / 2 if varies.any() else 0
    return np.where(varies, np.maximum(spread, least), spread)


def _varies(centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return spread > 1e-5 * np.abs(centre)


def deviation(scan: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return a scan's robust z-scores, NaN where the group differs by no more than rounding."""
    varies = _varies(centre, spread)
    return np.where(varies, scan - centre, np.nan) / np.where(varies, spread, 1)


def compare_with_group(
    scan: np.ndarray, centre: np.ndarray, spread: np.ndarray, mirror: np.ndarray | None = None
) -> dict[str, float]:
    """Return a scan's coverage, distance and correlation against the group's median map.

    With `mirror`, also how well its asymmetry follows the group's. `mirror` gives each location's
    twin in the other hemisphere, or -1.
    """
    scan = np.where(np.isfinite(scan), scan, np.nan)
    expected = np.isfinite(centre) & (centre != 0)
    z = deviation(scan, centre, spread)
    z = z[~np.isnan(z)].clip(-_LARGEST_DEVIATION, _LARGEST_DEVIATION)
    metrics = {
        "coverage": _mean((np.abs(scan) > 0)[expected]),
        "distance": np.sqrt(_mean(z**2)),
        "correlation": correlation(scan[expected], centre[expected]),
    }
    if mirror is not None:
        paired = np.flatnonzero((mirror >= 0) & expected & expected[mirror])
        own, usual = (values[paired] - values[mirror[paired]] for values in (scan, centre))
        metrics["asymmetry"] = correlation(own, usual)
    return metrics


def count_empty(scan: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> float:
    """Count locations where the group has a value and the scan has none, or a 0 in its place.

    0 is a value like any other where the group comes near it, as for a vessel's volume.
    """
    void = ~np.isfinite(scan) | ((scan == 0) & (np.abs(centre) > UNUSUAL * spread))
    return float((void & np.isfinite(centre)).sum())


def correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Return Pearson's r where both are finite. NaN for a constant, or fewer than 3 values."""
    both = np.isfinite(a) & np.isfinite(b)
    a, b = (a, b) if both.all() else (a[both], b[both])
    if len(a) < 3 or not np.ptp(a) or not np.ptp(b):
        return np.nan
    a, b = (np.subtract(values, _mean(values), dtype=np.float64) for values in (a, b))
    return float(np.clip(a @ b / np.sqrt((a @ a) * (b @ b)), -1, 1))


def _mean(values: np.ndarray) -> float:
    return float(values.mean(dtype=np.float64)) if values.size else np.nan


def upper_fence(values: np.ndarray) -> float:
    """Return Tukey's upper fence: the third quartile plus 1.5 interquartile ranges."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return np.nan
    first, third = np.percentile(finite, [25, 75])
    return float(third + 1.5 * (third - first))


@dataclass(frozen=True)
class SeriesSummary:
    """The mean and SD over time of one scan, and its change from frame to frame (DVARS)."""

    mean: np.ndarray  # per location; NaN where the series is constant or incomplete
    sd: np.ndarray
    dvars: np.ndarray  # per frame, from the second; NaN at and after a censored one

    @classmethod
    def of(cls, blocks: Iterable[np.ndarray]) -> "SeriesSummary":
        """Summarise one scan from pieces that each hold all frames of the next locations."""
        means, sds, squares, counts = [], [], np.zeros(1), np.zeros(1)
        for block in blocks:
            kept = kept_frames(block)
            frames, adjacent = block[kept], kept[1:] & kept[:-1]
            usable = varying(frames) if kept.any() else np.zeros(block.shape[1], bool)
            mean, sd = np.full((2, len(usable)), np.nan)
            values = block[:, usable].astype(np.float64)
            if usable.any():
                used = values if kept.all() else values[kept]
                mean[usable], sd[usable] = used.mean(axis=0), used.std(axis=0, ddof=1)
            squares = squares + np.where(adjacent, (np.diff(values, axis=0) ** 2).sum(axis=1), 0)
            counts = counts + adjacent * usable.sum()
            means.append(mean)
            sds.append(sd)
        dvars = np.sqrt(squares / np.where(counts > 0, counts, np.nan))
        return cls(np.concatenate(means), np.concatenate(sds), dvars)

    @property
    def tsnr(self) -> float:
        """The temporal signal-to-noise ratio: the median over locations of mean / SD."""
        ratio = (self.mean / self.sd)[~np.isnan(self.sd)]
        return float(np.median(ratio)) if ratio.size else np.nan


def motion_summary(fd: np.ndarray) -> dict[str, float]:
    """Summarise framewise displacement as PhiPipe does.

    The first frame counts as still if it has no value, and an outlier moves more than 0.5 mm.
    """
    fd = np.concatenate([np.nan_to_num(fd[:1]), fd[1:]])
    fd = fd[np.isfinite(fd)]
    largest = float(fd.max()) if fd.size else np.nan
    return {"mean_fd": _mean(fd), "max_fd": largest, "outlier_ratio": _mean(fd > 0.5)}


def homotopic_pairs(names: Sequence[str]) -> np.ndarray:
    """Return (pairs, 2) positions of the regions whose names differ only in the hemisphere."""
    alike: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        neutral, found = _SIDE.subn("*", name.casefold(), count=1)
        if found:
            alike.setdefault(neutral, []).append(position)
    return np.array([pair for pair in alike.values() if len(pair) == 2], int).reshape(-1, 2)


def connectome_summary(matrix: np.ndarray, pairs: np.ndarray, log: bool) -> dict[str, float]:
    """Return TVB-UKBB's summaries of a matrix, off the diagonal.

    With `log`, they are of log10 of the positive weights. `pairs` are the homotopic regions.
    """
    matrix = np.where(np.isfinite(matrix) & ~np.eye(len(matrix), dtype=bool), matrix, np.nan)
    raw = matrix[~np.isnan(matrix)]
    if log:
        matrix = np.log10(np.where(matrix > 0, matrix, np.nan))
    values = matrix[~np.isnan(matrix)]
    low, middle, high = np.percentile(values, [0, 50, 100]) if values.size else [np.nan] * 3
    twins = np.concatenate([matrix[tuple(pairs.T)], matrix[tuple(pairs.T[::-1])]])
    return {
        "edge_min": low,
        "edge_max": high,
        "edge_mean": _mean(values),
        "edge_median": middle,
        "edge_range": high - low,
        "edge_max_minus_mean": high - _mean(values),
        "edge_max_minus_median": high - middle,
        "negative_fraction": _mean(raw < 0),
        "zero_fraction": _mean(raw == 0),
        "empty_regions": float(np.isnan(matrix).all(axis=1).sum()),
        "homotopic_mean": _mean(twins[~np.isnan(twins)]),
        "histogram_misfit": _misfit_to_normal(values) if high > low else np.nan,
    }


def _misfit_to_normal(values: np.ndarray) -> float:
    counts, edges = np.histogram(values, 100)
    density = np.exp(-0.5 * (((edges[1:] + edges[:-1]) / 2 - values.mean()) / values.std()) ** 2)
    with warnings.catch_warnings(action="ignore"):
        observed, fitted = ((curve - curve.min()) / np.ptp(curve) for curve in (counts, density))
    return float(np.mean((observed - fitted) ** 2))
