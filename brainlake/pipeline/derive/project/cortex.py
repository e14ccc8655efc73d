"""Weights from voxels to a cortical surface, through a scan's own ribbon or the template's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from scipy import sparse

from brainlake.errors import BrainlakeError, GeometryError
from brainlake.ingest.finders.companions import Sphere, find_companion, read_surface
from brainlake.spaces.anatomy import adjacency
from brainlake.spaces.base import Space, VolumePart
from brainlake.spaces.mesh import Mesh
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.templates import template_mesh
from brainlake.spaces.weights.gaussians import GaussianSums
from brainlake.spaces.weights.ribbon import enclosing_voxels, ribbon_weights
from brainlake.spaces.weights.spheres import resampling_weights, rows_to_one, scaled_rows
from brainlake.stats.signal.means import weighted_means
from brainlake.stats.signal.missing import centred, uncensored
from brainlake.store.identifiers import Entities

SIDES = ("left", "right")
_RINGS_FILLED = 5
_NEIGHBOURHOOD_SIGMA_MM = 5.0
_DEVIATIONS = 0.5
_TILE = 2048


@dataclass(frozen=True)
class Ribbon:
    """The voxels between one hemisphere's white and pial surfaces, as weights per vertex."""

    weights: sparse.csr_array  # (its own vertices, voxels)
    neighbours: sparse.csr_array
    middle: np.ndarray  # the voxel halfway through the ribbon at each vertex, or ABSENT
    onward: sparse.csr_array | None  # from its own vertices to the target's

    @classmethod
    def between(
        cls, white: Mesh, pial: Mesh, volume: VolumePart, onward: sparse.csr_array | None
    ) -> Self:
        whole = VertexSpace.whole({"left": len(white.vertices)}).with_meshes({"left": white})
        middle = enclosing_voxels((white.vertices + pial.vertices) / 2, volume)
        return cls(ribbon_weights(white, pial, volume), adjacency(whole) * 1.0, middle, onward)

    @property
    def voxels(self) -> np.ndarray:
        """A flag for each voxel that lies at least half in the ribbon."""
        return self.weights.sum(axis=0) >= 3 / 2

    def sampling(self, has_data: np.ndarray, noisy: np.ndarray) -> sparse.csr_array:
        """Return the weights (target vertices, voxels).

        A vertex that is left without voxels takes its neighbours'.
        """
        weights = rows_to_one(self.weights.multiply(has_data & ~noisy).tocsr())
        # Vertices beyond the edge of the data are not filled.
        fillable = (self.weights @ has_data > 0) | np.append(has_data, False)[self.middle]
        for _ in range(_RINGS_FILLED):
            empty = fillable & (weights.sum(axis=1) == 0)
            if not empty.any():
                break
            weights = weights + rows_to_one(scaled_rows(self.neighbours, empty) @ weights)
        return weights if self.onward is None else self.onward @ weights


@dataclass(frozen=True)
class OwnSurfaces:
    """The surface files of one hemisphere of one scan."""

    white: Path
    pial: Path
    sphere: Sphere | None

    @classmethod
    def find(
        cls, white: str, pial: str, sphere: str | None, target: Sphere, who: Entities
    ) -> Self | None:
        inner, outer = (find_companion(pattern, who, target.side) for pattern in (white, pial))
        if not (inner and outer):
            if inner or outer:
                lacking = pial if inner else white
                raise BrainlakeError(f"has {inner or outer}, but nothing at {lacking}")
            return None
        for path in (inner, outer):
            if ".gii" not in path.suffixes:
                raise GeometryError(
                    f"{path} is no GIFTI file. FreeSurfer's surfaces lie in the participant's own "
                    "space, but these must be warped to that of the volumes, as under MNINonLinear"
                )
        registered = Sphere.find(sphere, who, target.side) if sphere else None
        if registered:
            registered.check_in_register(target)
        return cls(inner.absolute(), outer.absolute(), registered)

    @property
    def files(self) -> tuple[Path, ...]:
        return self.white, self.pial, *(self.sphere.files if self.sphere else ())

    def ribbon(self, volume: VolumePart, target: Sphere) -> Ribbon:
        white, standard = read_surface(self.white, target.side), target.read()
        pial = read_surface(self.pial, target.side, len(white.vertices))
        onward = None
        if self.sphere:
            middle = Mesh((white.vertices + pial.vertices) / 2, white.triangles)
            onward = resampling_weights(self.sphere.read(len(white.vertices)), standard, middle)
        elif len(white.vertices) != len(standard.vertices):
            raise GeometryError(
                f"{self.white} has {len(white.vertices):,} vertices, but the target mesh has "
                f"{len(standard.vertices):,}. Give the registered spheres with --sphere"
            )
        return Ribbon.between(white, pial, volume, onward)


def template_ribbons(sizes: dict[str, int], volume: VolumePart) -> dict[str, Ribbon]:
    """Return each hemisphere's ribbon in the template that has `sizes` vertices."""
    ribbons = {}
    for side, size in sizes.items():
        white, pial = (template_mesh(size, side, shape) for shape in ("white", "pial"))
        if white is None or pial is None:
            raise GeometryError(
                f"has no surfaces of its own, and no template has {size:,} vertices"
            )
        ribbons[side] = Ribbon.between(white, pial, volume, None)
    return ribbons


def noisy_voxels(series: np.ndarray, space: Space, ribbon: np.ndarray) -> np.ndarray:
    """Mark the voxels that are too noisy to sample, by HCP's rule.

    Their coefficient of variation, relative to that of the `ribbon` voxels nearby, is over half a
    standard deviation above the ribbon's mean.
    """
    frames = uncensored(series, 2)
    tiles = (frames[:, start : start + _TILE] for start in range(0, space.size, _TILE))
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = np.concatenate([centred(tile).std(axis=0) for tile in tiles])
        mean = frames.mean(axis=0)
        reference = ribbon & (spread > 0)
        if reference.sum() < 2:
            return np.zeros(space.size, bool)
        # Series that were centred have no mean to divide by.
        has_baseline = np.median(mean[reference] / spread[reference]) > 1
        variation = np.where(mean > 0, spread / mean, np.inf) if has_baseline else spread
        reference &= np.isfinite(variation)
        nearby = weighted_means(
            GaussianSums.of(space, 0, _NEIGHBOURHOOD_SIGMA_MM), variation[None], reference
        )[0]
        relative = variation / nearby
    return relative > relative[reference].mean() + _DEVIATIONS * relative[reference].std()
