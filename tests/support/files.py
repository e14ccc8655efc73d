"""Simulated input files, written through nibabel rather than by brainlake's own writers."""

import nibabel as nib
import numpy as np
from nibabel import cifti2, gifti

AFFINE = np.array([[2.0, 0, 0, -8], [0, 2, 0, -10], [0, 0, 2.5, -6], [0, 0, 0, 1]])
SHAPE = (6, 7, 5)


def label(number):
    return f"sub-{number:03}"


def save_volume(path, values, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.asarray(values, np.float32), affine).to_filename(path)
    return path


def simulated_volume(number, shape=SHAPE):
    return np.random.default_rng(number).normal(5, 1, shape).astype(np.float32)


def save_volumes(folder, numbers, shape=SHAPE):
    """Write `simulated_volume(n)` for each number, and return the pattern that finds them."""
    for number in numbers:
        save_volume(folder / f"{label(number)}_gm.nii.gz", simulated_volume(number, shape))
    return f"{folder}/{{subject}}_gm.nii.gz"


def save_gifti(path, values):
    arrays = [gifti.GiftiDataArray(np.float32(frame)) for frame in np.atleast_2d(values)]
    gifti.GiftiImage(darrays=arrays).to_filename(path)
    return path


def brain_models(left=range(8), right=range(2, 10), voxels=((1, 1, 1), (2, 1, 1), (2, 2, 3))):
    axis = cifti2.BrainModelAxis.from_surface(np.array(left), 12, "CortexLeft")
    axis += cifti2.BrainModelAxis.from_surface(np.array(right), 12, "CortexRight")
    if voxels:
        axis += cifti2.BrainModelAxis(
            "ThalamusLeft", voxel=np.array(voxels), affine=AFFINE, volume_shape=SHAPE
        )
    return axis


def save_cifti(path, values, *axes):
    image = cifti2.Cifti2Image(np.atleast_2d(values).astype(np.float32), axes)
    image.nifti_header.set_intent("ConnUnknown")
    image.to_filename(path)
    return path


def save_table(path, columns, delimiter="\t"):
    rows = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows), "utf-8")
    return path


def as_volume(data, shape=SHAPE):
    """One scan of a voxel measure back on its grid, by its i, j, k coordinates."""
    volume = np.full(shape, np.nan)
    volume[data["i"].values, data["j"].values, data["k"].values] = data.values
    return volume
