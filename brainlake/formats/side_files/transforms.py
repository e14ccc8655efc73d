"""ANTs and ITK transforms, through SimpleITK: .h5, .mat, .txt, and warps as NIfTI."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import SimpleITK as sitk

from brainlake.errors import FormatError
from brainlake.formats.faults import naming, reading
from brainlake.spaces.grid import Grid

_LPS = np.array([-1.0, -1.0, 1.0])
_VECTOR_INTENT = 1007
_STARTS = {
    ".h5": b"\x89HDF",
    ".mat": b"Transform_",
    ".txt": b"#Insight Transform",
    ".tfm": b"#Insight Transform",
}
_EXPECTED = (
    "is not a transform of ANTs or ITK (.h5, .mat, .txt, or a warp as NIfTI). Convert FSL's and "
    "FreeSurfer's first"
)
# ITK's HDF5 library is not thread-safe.
_READING = threading.Lock()


def check_transform(path: Path) -> None:
    """Refuse a file whose header is not that of an ANTs or ITK transform.

    The rest is not read. FSL's files have the same suffixes, but mean other coordinates.
    """
    with reading(path):
        if _is_warp(path):
            header = nib.load(path).header
            known = (
                header.get_data_shape()[3:] == (1, 3) and header["intent_code"] == _VECTOR_INTENT
            )
        else:
            with path.open("rb") as file:
                known = path.suffix in _STARTS and _STARTS[path.suffix] in file.read(100)
        if not known:
            raise FormatError(_EXPECTED)


def read_displacements(paths: Sequence[Path], grid: Grid) -> np.ndarray:
    """Return (i, j, k, 3) mm in RAS, from each voxel of a template's grid to its place in the scan.

    The paths are in the order of `antsApplyTransforms -t`, as it would move the scan.
    """
    # ITK applies the last of a list first.
    chain = sitk.CompositeTransform([_read(path) for path in reversed(paths)])
    field = sitk.TransformToDisplacementField(
        chain,
        sitk.sitkVectorFloat64,
        grid.shape,
        (_LPS * grid.affine[:3, 3]).tolist(),
        grid.voxel_mm.tolist(),
        (_LPS[:, None] * grid.affine[:3, :3] / grid.voxel_mm).ravel().tolist(),
    )
    return sitk.GetArrayViewFromImage(field).transpose(2, 1, 0, 3) * _LPS


def _is_warp(path: Path) -> bool:
    return path.name.endswith((".nii", ".nii.gz"))


def _read(path: Path) -> Any:
    with naming(path), _READING:
        try:
            if _is_warp(path):
                field = sitk.ReadImage(str(path), sitk.sitkVectorFloat64)
                return sitk.DisplacementFieldTransform(field)
            transform = sitk.ReadTransform(str(path))
        except RuntimeError as error:
            raise FormatError(f"cannot be read: {str(error).strip().splitlines()[-1]}") from error
        if transform.GetDimension() != 3:
            raise FormatError(f"is a transform in {transform.GetDimension()} dimensions, not 3")
        return transform
