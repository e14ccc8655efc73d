"""What counts as missing in a time series. A censored frame is a row of NaN."""

import numpy as np

from brainlake.errors import BrainlakeError, counted


def kept_frames(series: np.ndarray, at_least: int = 0) -> np.ndarray:
    """Mark the frames that are not censored: those with over half the values of the fullest."""
    # Otherwise one stray value in a censored frame would give every other location a gap.
    counts = np.array([np.count_nonzero(np.isfinite(frame)) for frame in series])
    kept = 2 * counts > counts.max(initial=0)
    if kept.sum() < at_least:
        raise BrainlakeError(
            f"has {counted(int(kept.sum()), 'usable frame')}, but at least {at_least} are needed"
        )
    return kept


def uncensored(series: np.ndarray, at_least: int) -> np.ndarray:
    """Return the frames that are not censored, or refuse a scan with too few."""
    kept = kept_frames(series, at_least)
    return series if kept.all() else series[kept]


def varying(frames: np.ndarray) -> np.ndarray:
    """Mark the locations that have a value in each of these frames, and not always the same."""
    low, high = frames.min(axis=0), frames.max(axis=0)
    return np.isfinite(low) & np.isfinite(high) & (low < high)


def holding_data(series: np.ndarray) -> np.ndarray:
    """Mark the locations that are not 0 or NaN throughout, as those outside a scan's cover are."""
    return (np.fmax.reduce(series, axis=0) > 0) | (np.fmin.reduce(series, axis=0) < 0)


def centred(frames: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """Return a copy without each location's temporal mean."""
    deviations: np.ndarray = frames - frames.mean(axis=0, dtype=np.float64).astype(dtype)
    # The mean of a BOLD signal is too large to be rounded to float32 without a trace.
    deviations -= deviations.mean(axis=0)
    return deviations


def unit_norm(frames: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """Centre and scale, so that inner products are correlations. Locations must be `varying`."""
    deviations = centred(frames, dtype)
    norms = np.sqrt(np.einsum("tv,tv->v", deviations, deviations, dtype=np.float64))
    deviations /= norms.astype(dtype)
    return deviations
