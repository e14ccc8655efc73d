"""`derive project`: from voxels to the cortex or grayordinates, or from one mesh to another."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import sparse

from brainlake.errors import BrainlakeError, GeometryError, counted, listed, warn
from brainlake.formats.paths import PathLike, as_paths
from brainlake.formats.registry import read_mesh
from brainlake.ingest.finders.companions import Sphere, find_companion
from brainlake.pipeline.analysis.blocks import as_measure
from brainlake.pipeline.analysis.derivation import scan_entities, scan_space
from brainlake.pipeline.derive.per_scan import Shared, per_scan, usable_locations
from brainlake.pipeline.derive.project.cortex import (
    SIDES,
    OwnSurfaces,
    Ribbon,
    noisy_voxels,
    template_ribbons,
)
from brainlake.pipeline.derive.project.resample import find_targets, resample, stamps
from brainlake.pipeline.derive.project.structures import Subcortex
from brainlake.spaces.mesh import Mesh
from brainlake.spaces.structures import GrayordinateSpace, StructuredSpace, VertexSpace
from brainlake.spaces.templates import FS_LR_32K, fs_lr_cortex
from brainlake.spaces.voxels import VoxelSpace
from brainlake.stats.signal.means import sparse_means
from brainlake.store.identifiers import Entities

_RIBBON_BYTES = 150_000_000


def project(
    data: xr.DataArray,
    *,
    white: PathLike | None = None,
    pial: PathLike | None = None,
    subcortex: PathLike | None = None,
    segmentation: PathLike | None = None,
    keep_noisy: bool = False,
    zero_is_missing: bool = False,
    sphere: PathLike | None = None,
    to_sphere: PathLike | None = None,
    area_surface: PathLike | None = None,
    mesh: PathLike | Sequence[PathLike] | None = None,
) -> xr.DataArray:
    """Sample volumes onto the cortex, or resample surface data to another mesh, lazily.

    Patterns may have ``{subject}``, ``{session}`` and ``{hemi}``.

    Parameters
    ----------
    white, pial
        Patterns of each scan's own GIFTI surfaces, in the space of the volumes. Scans without
        them get the template's.
    subcortex
        A CIFTI file or label volume that defines other subcortical grayordinates than the
        standard ones, or "none" for the cortex alone.
    segmentation
        A pattern of each scan's own FreeSurfer labels, in the space of the volumes.
    keep_noisy
        Also sample the voxels of a time series that vary far more than their surroundings.
    zero_is_missing
        Take 0 in a map for missing, as a time series of zeros always is.
    sphere
        A pattern of the registered spheres of the data's mesh, or of ``white`` and ``pial``.
    to_sphere
        "fs_LR" (the default for volumes), "fsaverage5" (for surfaces), or a pattern of spheres.
    area_surface
        For surface data: a pattern of anatomical surfaces, to weight vertices by true area.
    mesh
        The anatomical surface of each hemisphere of the target, if it is no built-in one.
    """
    data = as_measure(data)
    space, meshes = scan_space(data), _meshes(as_paths(mesh))
    white, pial, segmentation, sphere, to_sphere, area_surface = (
        None if pattern is None else os.fspath(pattern)
        for pattern in (white, pial, segmentation, sphere, to_sphere, area_surface)
    )
    if space.surfaces():
        if white or pial or subcortex or segmentation or keep_noisy:
            raise BrainlakeError(
                "--white, --pial, --subcortex, --segmentation and --keep-noisy are for volumes, "
                f"but {data.name!r} holds {space.plural}."
            )
        return resample(
            data, sphere, to_sphere or "fsaverage5", area_surface, meshes, zero_is_missing
        )
    if not isinstance(space, VoxelSpace):
        raise GeometryError(f"{space.plural.capitalize()} cannot be projected onto a surface.")
    if bool(white) != bool(pial) or (sphere and not white):
        raise BrainlakeError("--white and --pial go together, and --sphere needs them.")
    if area_surface:
        raise BrainlakeError("--area-surface is for surface data. --white and --pial give areas.")

    targets, sizes, shapes = find_targets(to_sphere or "fs_LR", SIDES, meshes)
    deep = _subcortex(subcortex, sizes)
    if segmentation and not deep:
        raise BrainlakeError("--segmentation is for the subcortex, which this result would lack.")
    target = _target_space(sizes, deep).with_meshes(meshes)
    who = scan_entities(data)
    anatomies = [_Anatomy.find(one, white, pial, sphere, segmentation, targets) for one in who]
    _warn_of_templates(who, anatomies, white, segmentation)

    templates = Shared(partial(template_ribbons, sizes, space.volume()))
    keep_noisy = keep_noisy or "time" not in data.dims
    kernel = _Projector(
        space, target, targets, templates, deep, anatomies, keep_noisy, zero_is_missing
    )
    patterns = {"white": white, "pial": pial, "sphere": sphere, "segmentation": segmentation}
    record = {"to_sphere": to_sphere or "fs_LR", "target": shapes, "keep_noisy": keep_noisy}
    return per_scan(
        data,
        "project",
        patterns | record | {"zero_is_missing": zero_is_missing},
        kernel,
        space=target,
        depends_on=[stamps(anatomy.files) for anatomy in anatomies],
        check=kernel.check,
        remark=_mostly_missing,
        copies=2 + 2 * target.size / space.size,
        work_bytes=_RIBBON_BYTES + 40 * space.grid.size,
    )


def _meshes(paths: list[Path]) -> dict[str, Mesh]:
    found = [read_mesh(path) for path in paths]
    meshes = {side or "unknown": mesh for mesh, side in found}
    if len(meshes) < len(found):
        raise GeometryError(f"{listed(paths)} do not say that they are different hemispheres.")
    return meshes


def _subcortex(source: PathLike | None, sizes: dict[str, int]) -> Subcortex | None:
    if source is None:
        return Subcortex.standard() if set(sizes.values()) == {FS_LR_32K} else None
    return None if source == "none" else Subcortex.read(as_paths(source)[0])


def _target_space(sizes: dict[str, int], deep: Subcortex | None) -> StructuredSpace:
    if set(sizes.values()) != {FS_LR_32K}:
        if deep:
            raise GeometryError("--subcortex makes grayordinates, which need the fs_LR 32k mesh.")
        return VertexSpace.whole(sizes)
    cortex = fs_lr_cortex()
    if not deep:
        return cortex
    parts = {name: cortex.index[positions] for name, positions in cortex.parts().items()}
    return GrayordinateSpace.from_parts(parts | deep.parts(), cortex.mesh_sizes, deep.voxels.grid)


@dataclass(frozen=True)
class _Anatomy:
    """The files that one scan has of its own."""

    surfaces: dict[str, OwnSurfaces]
    segmentation: Path | None = None
    fault: str | None = None

    @classmethod
    def find(
        cls,
        who: Entities,
        white: str | None,
        pial: str | None,
        sphere: str | None,
        segmentation: str | None,
        targets: dict[str, Sphere],
    ) -> "_Anatomy":
        try:
            labels = find_companion(segmentation, who) if segmentation else None
            found = {
                side: own
                for side, target in targets.items()
                if white and pial and (own := OwnSurfaces.find(white, pial, sphere, target, who))
            }
        except BrainlakeError as error:
            return cls({}, fault=str(error))
        if len(found) == 1:
            return cls({}, fault=f"has surfaces of the {listed(found)} hemisphere only")
        return cls(found, labels and labels.absolute())

    @property
    def files(self) -> list[Path]:
        surfaces = [path for own in self.surfaces.values() for path in own.files]
        return [*surfaces, self.segmentation] if self.segmentation else surfaces


def _warn_of_templates(
    who: list[Entities], anatomies: list[_Anatomy], white: str | None, segmentation: str | None
) -> None:
    sound = {one.label: own for one, own in zip(who, anatomies, strict=True) if not own.fault}
    no_surfaces = [label for label, own in sound.items() if not own.surfaces]
    no_labels = [label for label, own in sound.items() if not own.segmentation]
    for pattern, lacking in ((white, no_surfaces), (segmentation, no_labels)):
        if pattern and len(lacking) == len(who):
            raise BrainlakeError(f"No scan has a file at {pattern}. The first is {who[0].label}.")
    if no_surfaces:
        warn(
            f"The template's surfaces stand in for those of {counted(len(no_surfaces), 'scan')} "
            f"({listed(no_surfaces, 5)}). The volumes must be in MNI space. An average ribbon "
            "misses much of a person's cortex, so this suits viewing better than analysis. "
            "Give --white and --pial where they exist."
        )
    if segmentation and no_labels:
        warn(f"Without a segmentation, so with the template's labels: {listed(no_labels)}.")


@dataclass(frozen=True)
class _Projector:
    source: VoxelSpace
    target: StructuredSpace
    spheres: dict[str, Sphere]
    templates: Shared[dict[str, Ribbon]]
    deep: Subcortex | None
    anatomies: list[_Anatomy]
    keep_noisy: bool
    zero_is_missing: bool

    def check(self, position: int) -> dict[str, float]:
        if fault := self.anatomies[position].fault:
            raise BrainlakeError(fault)
        return {}

    def __call__(self, values: np.ndarray, position: int) -> np.ndarray:
        self.check(position)
        own, volume, frames = self.anatomies[position], self.source.volume(), np.atleast_2d(values)
        ribbons = {side: s.ribbon(volume, self.spheres[side]) for side, s in own.surfaces.items()}
        ribbons = ribbons or self.templates.get()
        has_data = usable_locations(values, self.zero_is_missing) & np.isfinite(frames).any(axis=0)
        noisy = np.zeros(len(has_data), bool)
        if not self.keep_noisy:
            in_ribbon = np.any([ribbon.voxels for ribbon in ribbons.values()], axis=0)
            noisy = noisy_voxels(values, self.source, in_ribbon)
        parts = [
            ribbons[side].sampling(has_data, noisy)[part.mesh_index]
            for side, part in self.target.surfaces().items()
        ]
        if not sum(part.sum() for part in parts):
            raise GeometryError("has no data between the surfaces. Are they in the same space?")
        if self.deep:
            labelled = Subcortex.read(own.segmentation) if own.segmentation else self.deep
            parts.append(self.deep.sampling(volume, has_data, labelled))
        weights = sparse.vstack(parts, format="csr", dtype=np.float32)
        return sparse_means(weights, values, has_data)


def _mostly_missing(values: np.ndarray) -> str | None:
    missing = np.isnan(np.fmax.reduce(np.atleast_2d(values), axis=0)).mean()
    return "Over a fifth of the locations lie outside the data" if missing > 0.2 else None
