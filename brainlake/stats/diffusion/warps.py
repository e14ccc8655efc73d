"""Where a template's voxels lie in a scan, and images carried either way."""

from dataclasses import dataclass

import numpy as np
from dipy.align import imaffine, transforms
from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
from dipy.align.metrics import CCMetric
from scipy import ndimage
from scipy.spatial import KDTree

from brainlake.errors import GeometryError
from brainlake.spaces.grid import Grid

_RADIUS = 2  # of the windows that SyN correlates, in voxels
_SILENT = 0
_SMALLEST = 2 * _RADIUS + 2


@dataclass(frozen=True)
class Warp:
    """A mapping from the voxels of a template to places in a scan."""

    template: Grid
    scan: Grid
    displacements: np.ndarray  # (i, j, k, 3) mm, from each voxel of the template into the scan

    def to_template(self, volumes: list[np.ndarray], index: np.ndarray) -> list[np.ndarray]:
        """Sample volumes at some voxels of the template: trilinearly, leaving NaN out."""
        places = self.template.millimetres(index) + self.displacements[self.template.ijk(index)]
        ijk = _moved(np.linalg.inv(self.scan.affine), places).T

        def sampled(volume: np.ndarray) -> np.ndarray:
            return ndimage.map_coordinates(volume, ijk, np.float64, order=1, mode="grid-constant")

        shares = (sampled(np.isfinite(volume).astype(np.float32)) for volume in volumes)
        return [
            sampled(np.nan_to_num(volume)) / np.where(share >= 0.5, share, np.nan)
            for volume, share in zip(volumes, shares, strict=True)
        ]

    def labels_to_scan(self, labels: np.ndarray, grid: Grid, index: np.ndarray) -> np.ndarray:
        """Give some voxels of the scan the label that the warp brings nearest, with no inverse."""
        padded = np.pad(labels, 1)
        # A rim of background keeps regions from reaching outwards.
        near = ndimage.maximum_filter(padded > 0, 3)
        places = _moved(grid.affine, np.argwhere(near) - 1)
        ijk = _moved(np.linalg.inv(self.template.affine), places).T
        for axis in range(3):
            field = self.displacements[..., axis]
            places[:, axis] += ndimage.map_coordinates(field, ijk, order=1, mode="nearest")
        tree = KDTree(places, balanced_tree=False, compact_nodes=False)
        reach = 3 * grid.voxel_mm.max()
        _, nearest = tree.query(self.scan.millimetres(index), distance_upper_bound=reach)
        return np.append(padded[near], 0)[nearest]


def register(
    moving: np.ndarray, scan: Grid, fixed: np.ndarray, template: Grid, nonlinear: bool
) -> Warp:
    """Register a scan to a template with DIPY.

    A rigid and an affine step by mutual information are followed, if `nonlinear`, by SyN.
    """
    shortest = min(*scan.shape, *template.shape)
    if shortest < _SMALLEST:
        raise GeometryError(f"is too thin to register: {shortest} voxels, not {_SMALLEST} or more")
    levels = min(3, 1 + int(np.log2(shortest / _SMALLEST)))
    moving, fixed = (np.nan_to_num(image).astype(np.float64) for image in (moving, fixed))
    grids = {"static_grid2world": template.affine, "moving_grid2world": scan.affine}
    linear = imaffine.AffineRegistration(
        metric=imaffine.MutualInformationMetric(nbins=32),
        level_iters=[1000, 100, 10][:levels],
        sigmas=[3.0, 1.0, 0.0][-levels:],
        factors=[4, 2, 1][-levels:],
        verbosity=_SILENT,
    )
    affine = imaffine.transform_centers_of_mass(fixed, template.affine, moving, scan.affine).affine
    for kind in (transforms.RigidTransform3D(), transforms.AffineTransform3D()):
        affine = linear.optimize(fixed, moving, kind, None, starting_affine=affine, **grids).affine
    places = _moved(template.affine, np.moveaxis(np.indices(template.shape), 0, -1))
    if not nonlinear:
        return Warp(template, scan, _moved(affine, places) - places)
    syn = SymmetricDiffeomorphicRegistration(
        CCMetric(3, radius=_RADIUS), level_iters=[60, 30, 10][:levels]
    )
    syn.verbosity = _SILENT
    mapping = syn.optimize(fixed, moving, prealign=affine, **grids)
    moved = mapping.transform_points(places.reshape(-1, 3)).reshape(places.shape)
    return Warp(template, scan, moved - places)


def _moved(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ affine[:3, :3].T + affine[:3, 3]
