"""The work on one scan: its maps, its connectome, and their QC."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from brainlake.errors import GeometryError, listed
from brainlake.formats.side_files.gradients import voxel_axes
from brainlake.formats.side_files.transforms import read_displacements
from brainlake.ingest.finders.diffusion_scans import DiffusionScan
from brainlake.pipeline.diffusion import pictures
from brainlake.pipeline.diffusion.reading import Opened, open_scan
from brainlake.pipeline.diffusion.settings import (
    MAPS,
    DiffusionSettings,
    Template,
    Tracking,
    as_volume,
    read_parcellation,
)
from brainlake.spaces.voxels import VoxelSpace
from brainlake.stats.diffusion.coherence import check_coherence
from brainlake.stats.diffusion.orientations import fibre_orientations, generalised_fa
from brainlake.stats.diffusion.tensors import fit_tensors
from brainlake.stats.diffusion.tracking import connect, white_matter
from brainlake.stats.diffusion.warps import Warp, register

_LOW_COVERAGE = 0.5


@dataclass
class ScanOutputs:
    """Everything that is computed from one diffusion scan."""

    values: dict[str, np.ndarray] = field(default_factory=dict)  # by kind of measure
    metrics: dict[str, dict[str, float]] = field(default_factory=dict)  # by table
    pictures: dict[str, bytes] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # each is worded to follow the scan's label


def compute_scan(scan: DiffusionScan, settings: DiffusionSettings, tracked: bool) -> ScanOutputs:
    """Fit one scan, and return its maps on the template, its QC and, if `tracked`, its edges."""
    # DIPY announces a later change of the harmonics' basis, which we never store.
    warnings.filterwarnings("ignore", "The legacy descoteaux07", PendingDeprecationWarning)
    opened, found = open_scan(scan, settings.shell), ScanOutputs()
    inside, tensor_signal, odf_signal = opened.read()
    grid, tensors = opened.grid, fit_tensors(tensor_signal, opened.tensor_shell)
    maps = tensors.maps() | {"gfa": generalised_fa(odf_signal, opened.odf_shell)}
    volumes = {kind: as_volume(grid, inside, maps[kind].astype(np.float32)) for kind in MAPS}
    fa = volumes["fa"]
    if not np.isfinite(fa).any():
        raise GeometryError(f"{scan.image} has too little signal for a tensor in any voxel.")
    _judge_fit(found, opened, maps["fa"], fa, as_volume(grid, inside, tensors.direction))

    warp = None
    if settings.template:
        warp = _warp(opened, fa, settings.template, settings.alignment)
        _place_maps(found, volumes, warp, settings.template)
    if tracked and settings.tracking:
        labels = _labels(opened, inside, settings.tracking, warp)
        _track(found, opened, inside, odf_signal, fa, labels, settings.tracking)
    return found


def _judge_fit(
    found: ScanOutputs, opened: Opened, fitted: np.ndarray, fa: np.ndarray, direction: np.ndarray
) -> None:
    coherence = check_coherence(fa, direction, opened.grid.voxel_mm)
    found.metrics["qc"] = {
        "tensor_b": opened.tensor_shell.b_value,
        "tensor_directions": opened.tensor_shell.n_directions,
        "odf_b": opened.odf_shell.b_value,
        "odf_directions": opened.odf_shell.n_directions,
        "unfitted_fraction": float(np.isnan(fitted).mean()),
        "mean_fa": float(np.nanmean(fitted)),
        "bvecs_gain": coherence.gain,
        "bvecs_flipped": np.nan if np.isnan(coherence.gain) else float(coherence.flipped),
    }
    if coherence.flipped:
        found.notes.append(
            f"has b-vectors that look flipped or swapped: along the image's axes, "
            f"({coherence.better}) makes fibres {coherence.gain - 1:.0%} more coherent than "
            f"(x, y, z). Its maps are unaffected, but colours and tracts are wrong. Check "
            f"{opened.scan.gradients[-1]}"
        )
    in_ras = direction @ voxel_axes(opened.grid).T
    found.pictures["colour_fa"] = pictures.colour_fa(fa, in_ras, opened.grid)


def _warp(opened: Opened, fa: np.ndarray, template: Template, alignment: str) -> Warp:
    grid = template.space.grid
    if alignment in ("syn", "affine"):
        return register(fa, opened.grid, template.values, grid, nonlinear=alignment == "syn")
    if alignment == "transform":
        return Warp(grid, opened.grid, read_displacements(opened.scan.transforms, grid))
    return Warp(grid, opened.grid, np.zeros((*grid.shape, 3), np.float32))


def _place_maps(
    found: ScanOutputs, volumes: dict[str, np.ndarray], warp: Warp, template: Template
) -> None:
    grid, index = template.space.grid, template.space.index
    placed = warp.to_template(list(volumes.values()), index)
    found.values |= {kind: v.astype(np.float32) for kind, v in zip(volumes, placed, strict=True)}
    fa = found.values["fa"]
    covered = np.isfinite(fa)
    if not covered.any():
        raise GeometryError(
            "lies wholly outside the template. Does the transform lead from the scan to it?"
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        r = np.corrcoef(fa[covered], template.values[grid.ijk(index[covered])])[0, 1]
    found.metrics["qc"] |= {"template_coverage": float(covered.mean()), "template_r": float(r)}
    if covered.mean() < _LOW_COVERAGE:
        found.notes.append(f"covers only {covered.mean():.0%} of the template. See its pictures")
    stored = as_volume(grid, index, np.ones(len(index), bool), False)
    found.pictures["registration"] = pictures.registration(
        as_volume(grid, index, fa), template.values, stored, grid
    )


def _labels(opened: Opened, inside: np.ndarray, how: Tracking, warp: Warp | None) -> np.ndarray:
    """Return a label volume on the scan's grid, inside its mask.

    A region's label is 1 + its position among the study's regions.
    """
    if how.atlas and warp and (part := how.atlas.space.volume()):
        volume = as_volume(part.grid, part.grid_index, how.atlas.labels, 0)
        labels = warp.labels_to_scan(volume, part.grid, inside)
    else:
        assert opened.scan.parcellation
        own = read_parcellation(opened.scan.parcellation, how.label_names)
        numbers = {name: number for number, name in enumerate(how.names, 1)}
        if unknown := [name for name in own.names if name not in numbers]:
            raise GeometryError(
                f"{own.name} has regions that the stored connectomes lack: {listed(unknown, 5)}. "
                "To add them, compute all scans again with --overwrite."
            )
        try:
            placed = own.on(VoxelSpace(opened.grid, inside)).labels
        except GeometryError:
            raise GeometryError(
                f"{own.name} lies outside the scan's mask. Is it in the scan's space?"
            ) from None
        labels = np.array([0, *(numbers[name] for name in own.names)])[placed]
    return as_volume(opened.grid, inside, labels.astype(np.int32), 0)


def _track(
    found: ScanOutputs,
    opened: Opened,
    inside: np.ndarray,
    signal: np.ndarray,
    fa: np.ndarray,
    labels: np.ndarray,
    how: Tracking,
) -> None:
    grid, n_regions = opened.grid, len(how.names)
    white = white_matter(fa, labels, how.min_fa)
    nowhere = GeometryError(
        f"has no streamline between two regions. They run through unlabelled voxels with an FA of "
        f"{how.min_fa:g} or more, so white matter must have the label 0, and the regions must "
        "touch it."
    )
    if not white.any():
        raise nowhere
    columns = np.searchsorted(inside, grid.index(np.nonzero(white)))
    harmonics = fibre_orientations(signal[:, columns], opened.odf_shell, fa[white])
    lines = connect(harmonics, white, labels, n_regions, grid.voxel_mm, how.streamlines, how.seed)
    if not lines.counts.any():
        raise nowhere
    weights, lengths, ends = lines.weights(), lines.lengths(), how.space.ends
    found.values |= {"weights": weights[ends], "lengths": lengths[ends]}
    found.metrics["tracts"] = {
        "arrived_fraction": lines.counts.sum() / (how.streamlines * lines.seeded.sum()),
        "density": float((weights[ends] > 0).mean()),
        "unconnected_regions": float((~(weights > 0).any(axis=1)).sum()),
        "mean_length": lines.total_mm.sum() / lines.counts.sum(),
    }
    if not lines.seeded.all():
        lacking = listed(np.array(how.names)[~lines.seeded], 5)
        found.notes.append(f"has NaN for regions that touch no white matter: {lacking}")
    found.pictures["regions"] = pictures.regions(fa, labels, grid)
    found.pictures["connectome"] = pictures.connectome(weights, lengths)
