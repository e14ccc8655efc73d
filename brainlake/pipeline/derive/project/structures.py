"""The subcortical part of grayordinates, from a file that defines it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from scipy import sparse

from brainlake.errors import FormatError
from brainlake.formats.faults import naming
from brainlake.formats.grayordinates import standard_grayordinates
from brainlake.formats.registry import open_image
from brainlake.spaces.base import ABSENT, VolumePart
from brainlake.spaces.structures import GrayordinateSpace
from brainlake.spaces.voxels import VoxelSpace
from brainlake.spaces.weights.ribbon import enclosing_voxels
from brainlake.spaces.weights.subcortex import STRUCTURES, within_structures

_NUMBERS = {name: number for number, name in STRUCTURES.items()}


@dataclass(frozen=True)
class Subcortex:
    """The voxels of the subcortical structures, each with its label."""

    voxels: VolumePart  # structure by structure
    labels: np.ndarray  # FreeSurfer's numbers

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read the voxels of a CIFTI file, or a volume with FreeSurfer's label numbers."""
        with naming(path):
            image = open_image(path)
            space, volume = image.space, image.space.volume()
            labels = np.zeros(0)
            if isinstance(space, GrayordinateSpace) and volume:
                labels = np.array([_NUMBERS.get(n, 0) for n in space.structure[volume.positions]])
            elif isinstance(space, VoxelSpace) and image.n_frames == 1:
                labels = image.values()[0]
                if (labels != np.round(labels))[np.isfinite(labels)].any():
                    raise FormatError("holds fractions, not the whole numbers of a label volume")
            order = np.concatenate([np.flatnonzero(labels == number) for number in STRUCTURES])
            if not (volume and len(order)):
                raise FormatError(
                    "defines no subcortical structure. Give a CIFTI file that has voxels, or a "
                    "volume with FreeSurfer's labels, such as HCP's Atlas_ROIs.2.nii.gz"
                )
        voxels = VolumePart(np.arange(len(order)), volume.grid_index[order], volume.grid)
        return cls(voxels, labels[order].astype(np.int64))

    @classmethod
    def standard(cls) -> Self:
        """Return the 31,870 voxels of the standard grayordinates."""
        space = standard_grayordinates()
        volume = space.volume()
        assert volume is not None
        labels = np.array([_NUMBERS[name] for name in space.structure[volume.positions]])
        return cls(VolumePart(np.arange(len(labels)), volume.grid_index, volume.grid), labels)

    def parts(self) -> dict[str, np.ndarray]:
        found = {name: self.voxels.grid_index[self.labels == n] for n, name in STRUCTURES.items()}
        return {name: index for name, index in found.items() if len(index)}

    def sampling(
        self, source: VolumePart, has_data: np.ndarray, own: "Subcortex"
    ) -> sparse.csr_array:
        """Return weights (our voxels, source voxels) that stay within each structure.

        `own` says which structure each source voxel is in.
        """
        enclosing = enclosing_voxels(source.grid.millimetres(source.grid_index), own.voxels)
        labels = np.where(has_data, np.append(own.labels, 0)[enclosing], ABSENT)
        return within_structures(source, labels, self.voxels, self.labels)
