"""Gaussian smoothing in space."""

from functools import partial

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, GeometryError
from brainlake.pipeline.analysis.blocks import as_measure
from brainlake.pipeline.analysis.derivation import scan_space
from brainlake.pipeline.analysis.masks import Mask, resolve_mask
from brainlake.pipeline.derive.per_scan import Shared, digest, per_scan, usable_locations
from brainlake.spaces.anatomy import required_mesh
from brainlake.spaces.weights.gaussians import FWHM_PER_SIGMA, GaussianSums, OnMesh
from brainlake.stats.signal.means import weighted_means

_NARROWEST_MM, _WIDEST_MM = 0.01, 100


def smooth(
    data: xr.DataArray,
    *,
    fwhm: float | None = None,
    sigma: float | None = None,
    volume_fwhm: float | None = None,
    volume_sigma: float | None = None,
    mask: Mask = None,
    zero_is_missing: bool = False,
) -> xr.DataArray:
    """Smooth maps or time series: voxels in three dimensions, vertices along their mesh.

    Nothing crosses between structures, and missing values stay missing and add nothing.

    Parameters
    ----------
    fwhm, sigma
        The kernel's width in mm. Give one of the two.
    volume_fwhm, volume_sigma
        Another width for the subcortical voxels of grayordinates.
    mask
        Smooth within it. Other locations become NaN.
    zero_is_missing
        Take 0 in a map for missing, as a time series of zeros always is.
    """
    data = as_measure(data)
    space = scan_space(data)
    surfaces, volume = space.surfaces(), space.volume()
    if not (surfaces or volume):
        raise GeometryError(
            f"{space.plural.capitalize()} cannot be smoothed. Smooth the voxels, vertices or "
            "grayordinates that they were made from."
        )
    width, in_volume = _sigma("", fwhm, sigma), _sigma("volume-", volume_fwhm, volume_sigma)
    if width is None or not (width or in_volume):
        raise BrainlakeError("Give the kernel's width in mm, above 0, as --fwhm or as --sigma.")
    if in_volume is not None and not (surfaces and volume):
        raise BrainlakeError(
            f"A width for the volume is for grayordinates with voxels, not {space.describe()}."
        )
    in_volume = width if in_volume is None else in_volume
    meshes = [required_mesh(side, part) for side, part in surfaces.items()] if width else []
    inside = resolve_mask(mask, data)[0]
    record = {"fwhm": width * FWHM_PER_SIGMA, "sigma": width, "zero_is_missing": zero_is_missing}
    if surfaces and volume:
        record |= {"volume_fwhm": in_volume * FWHM_PER_SIGMA, "volume_sigma": in_volume}
    record = {key: round(v, 9) if isinstance(v, float) else v for key, v in record.items()}
    shapes = {"mask": digest(inside) if mask is not None else None}
    shapes["mesh"] = digest(*(mesh.vertices for mesh in meshes)) if meshes else None

    sums = Shared(partial(GaussianSums.of, space, width, in_volume))
    held = 8 * sum(OnMesh.plan(mesh, width)[1] for mesh in meshes)
    boxes = 12 * volume.grid.size if volume else 0
    kernel = partial(_smoothed, sums, inside, zero_is_missing)
    return per_scan(data, "smooth", record | shapes, kernel, copies=3.5, work_bytes=held + boxes)


def _sigma(prefix: str, fwhm: float | None, sigma: float | None) -> float | None:
    if fwhm is not None and sigma is not None:
        raise BrainlakeError(f"Give --{prefix}fwhm or --{prefix}sigma, not both.")
    given, name = (sigma, "sigma") if fwhm is None else (fwhm, "fwhm")
    if given is None:
        return None
    if given and not _NARROWEST_MM <= given <= _WIDEST_MM:
        raise BrainlakeError(
            f"--{prefix}{name} must be from {_NARROWEST_MM} to {_WIDEST_MM} mm, not {given}."
        )
    return float(given) / (1 if fwhm is None else FWHM_PER_SIGMA)


def _smoothed(
    sums: Shared[GaussianSums],
    inside: np.ndarray,
    zero_is_missing: bool,
    values: np.ndarray,
    _: int,
) -> np.ndarray:
    usable, frames = inside & usable_locations(values, zero_is_missing), np.atleast_2d(values)
    means = weighted_means(sums.get(), frames, usable)
    for smoothed, frame in zip(means, frames, strict=True):
        smoothed[~(usable & np.isfinite(frame))] = np.nan
    return means.reshape(values.shape)
