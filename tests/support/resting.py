"""Simulated resting scans, and BrainSync as SciPy gives it in float64."""

import numpy as np
import xarray as xr
from scipy.linalg import orthogonal_procrustes

import brainlake
from tests.support.cohorts import store_scans
from tests.support.files import label, save_table


def resting(n, frames=20, size=600, seed=0, noise=1.0, change=None, band=None):
    """Scans that share six networks. `change` is (scans, networks, locations) added to those.

    `band` keeps only that many of the slowest frequencies.
    """
    random = np.random.default_rng(seed)
    networks = random.standard_normal((6, size)) + (0 if change is None else change)
    scans = random.standard_normal((n, frames, 6)) @ networks / 6**0.5
    scans += noise * random.standard_normal(scans.shape)
    if band:
        spectrum = np.fft.rfft(scans, axis=1)
        spectrum[:, band + 1 :] = 0
        scans = np.fft.irfft(spectrum, frames, axis=1)
    return (1000 + 10 * scans).astype(np.float32)


def unit(scan):
    centred = np.float64(scan) - np.mean(scan, axis=0, dtype=np.float64)
    return centred / np.linalg.norm(centred, axis=0)


def procrustes_synced(scan, reference):
    """Of (frames, locations) series that are normalised already."""
    return (scan.T @ orthogonal_procrustes(scan.T, reference.T)[0]).T


def correlations(scan, reference):
    return (procrustes_synced(scan, reference) * reference).sum(axis=0)


def pair_distance(first, second):
    return 2 - 2 * correlations(unit(first), unit(second))


def resting_study(root, scans, space=None, **covariates):
    store_scans(root, "rest", list(scans), space)
    if covariates:
        columns = {"id": [label(number) for number in range(len(scans))], **covariates}
        brainlake.add_participants(root, save_table(root.with_suffix(".tsv"), columns))
    return brainlake.open(root)


def kept_distances(store, result):
    """Through plain xarray, by the numbers of each pair's scans."""
    kept = xr.open_zarr(store, group=result.attrs["pairs_group"], consolidated=False).load()
    number = {label(n): n for n in range(100)}
    ends = zip(kept.subject_a.values, kept.subject_b.values, strict=True)
    return dict(zip([(number[a], number[b]) for a, b in ends], kept.distance.values, strict=True))
