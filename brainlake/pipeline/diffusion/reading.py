"""One scan's files, checked against each other."""

from dataclasses import dataclass

import numpy as np

from brainlake.errors import FormatError
from brainlake.formats.faults import check_present, naming
from brainlake.formats.image import Image
from brainlake.formats.side_files.gradients import read_gradients
from brainlake.formats.side_files.transforms import check_transform
from brainlake.ingest.finders.diffusion_scans import DiffusionScan
from brainlake.pipeline.diffusion.settings import DiffusionSettings, open_volume
from brainlake.spaces.grid import Grid
from brainlake.stats.diffusion.shells import (
    UNWEIGHTED_BELOW,
    Shell,
    check_brightness,
    choose_shells,
)


@dataclass(frozen=True)
class Opened:
    """A scan whose headers and gradient table have been read and checked."""

    scan: DiffusionScan
    image: Image
    grid: Grid
    b: np.ndarray
    tensor_shell: Shell
    odf_shell: Shell

    def read(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Read the mask's voxels, and their (volumes, voxels) signal in each of the two shells."""
        with naming(self.scan.mask):
            mask, grid = open_volume(self.scan.mask)
            inside = np.sort(grid.index_in(self.grid, np.flatnonzero(mask.values()[0] > 0)))
            if not len(inside):
                raise FormatError("holds nothing but zeros")
        kept = np.union1d(self.tensor_shell.volumes, self.odf_shell.volumes)
        signal, means = np.empty((len(kept), len(inside)), np.float32), np.empty(len(self.b))
        with naming(self.scan.image):
            for number, whole in enumerate(v for piece in self.image.read() for v in piece):
                values = np.take(whole, inside)
                means[number] = np.sum(values, dtype=np.float64, where=np.isfinite(values))
                if number in kept:
                    signal[np.searchsorted(kept, number)] = values
            if not means.any():
                raise FormatError(f"has no signal inside {self.scan.mask}")
        with naming(self.scan.gradients[0]):
            check_brightness(self.b, means)
        first, second = (
            signal if len(shell.volumes) == len(kept) else signal[np.isin(kept, shell.volumes)]
            for shell in (self.tensor_shell, self.odf_shell)
        )
        return inside, first, second


def open_scan(scan: DiffusionScan, shell: float | None) -> Opened:
    """Check a scan's files and choose its shells, reading only headers and the gradient table."""
    with naming(scan.image):
        image, grid = open_volume(scan.image, series=True)
    b, vectors = read_gradients(scan.gradients, grid, image.n_frames, UNWEIGHTED_BELOW)
    with naming(scan.gradients[0]):
        shells = choose_shells(b, vectors, shell)
    with naming(scan.mask):
        grid.index_in(open_volume(scan.mask)[1], np.zeros(1, np.int64))
    for path in scan.transforms:
        check_transform(path)
    if scan.parcellation:
        with naming(scan.parcellation):
            check_present(scan.parcellation)
    return Opened(scan, image, grid, b, *shells)


def needed_bytes(settings: DiffusionSettings, scan: DiffusionScan) -> int:
    """Return the memory that a scan's task needs, from its headers."""
    opened = open_scan(scan, settings.shell)
    # A brain fills about a third of its grid, and the box around its white matter half.
    volumes = len(opened.tensor_shell.volumes) + len(opened.odf_shell.volumes)
    per_voxel = 150 + 2 * volumes + (300 if settings.tracking else 0)
    template = settings.template.space.grid.size if settings.template else 0
    return per_voxel * opened.grid.size + 250 * template + 2**26
