"""Simulated DWI with known bundles, and the small real scan in DIPY's wheel."""

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine

from brainlake.spaces.templates import package_file
from tests.support.files import save_volume

NAMES = ("west", "east", "south", "north", "arc_start", "arc_end", "island")
# Region to region, in mm: two straight bundles that cross, and half a circle above them.
RADIUS, HALF_STRAIGHT = 16.0, 20.0
LENGTHS = {
    ("west", "east"): 2 * HALF_STRAIGHT,
    ("south", "north"): 2 * HALF_STRAIGHT,
    ("arc_start", "arc_end"): np.pi * RADIUS,
}
AXIAL, RADIAL, FREE = 1.7e-3, 0.3e-3, 0.9e-3


def real_file(name):
    """Never through dipy.data, which could download."""
    return package_file("dipy", f"data/files/{name}")


def grid_affine(shape=(30, 30, 16), voxel_mm=(2, 2, 2), axes=None):
    """Centred on the phantom. `axes` turns or mirrors the grid, and not the anatomy."""
    affine = np.eye(4)
    affine[:3, :3] = (np.eye(3) if axes is None else axes) * voxel_mm
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return affine


def places(shape, affine):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def anatomy(mm):
    """Labels, the bundles as (inside, direction), and the brain, at points in RAS."""
    x, y, z = np.moveaxis(mm, -1, 0)
    labels, bundles, low = np.zeros(x.shape, int), [], np.abs(z + 7) < 5
    for axis, (along, across) in enumerate([(x, y), (y, x)]):
        tube = low & (np.abs(across) < 4)
        bundles.append((tube & (np.abs(along) < 24), np.broadcast_to(np.eye(3)[axis], mm.shape)))
        for side, sign in enumerate((-1, 1)):
            reach = sign * along - HALF_STRAIGHT
            labels[tube & (reach > 0) & (reach < 4)] = 1 + 2 * axis + side
    radius, high = np.hypot(x, y + 6), np.abs(z - 7) < 5
    tangent = np.stack([-(y + 6), x, 0 * z], axis=-1) / np.maximum(radius, 1e-9)[..., None]
    bundles.append((high & (np.abs(radius - RADIUS) < 4) & (y > -10), tangent))
    for side, sign in enumerate((-1, 1)):
        labels[high & (np.abs(sign * x - RADIUS) < 4) & (y < -6) & (y > -10)] = 5 + side
    labels[high & (np.abs(x) < 3) & (np.abs(y + 20) < 3)] = 7
    return labels, bundles, (np.hypot(x, y) < 27) & (np.abs(z) < 14)


def scheme(shells=((1000, 32),)):
    """b-values and directions in RAS, after two unweighted volumes."""
    b, vectors = [np.zeros(2)], [np.zeros((2, 3))]
    for value, count in shells:
        z, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
        ring = np.sqrt(1 - z**2)
        vectors.append(np.column_stack([ring * np.cos(turn), ring * np.sin(turn), z]))
        b.append(np.full(count, float(value)))
    return np.concatenate(b), np.concatenate(vectors)


def simulated_signal(mm, b, vectors, seed=0, snr=50):
    _, bundles, brain = anatomy(mm)
    total, count = np.zeros((*brain.shape, len(b))), np.zeros((*brain.shape, 1))
    for inside, direction in bundles:
        cosines = direction[inside] @ vectors.T
        total[inside] += np.exp(-b * (RADIAL + (AXIAL - RADIAL) * cosines**2))
        count[inside] += 1
    clean = np.where(count, total / np.maximum(count, 1), np.exp(-b * FREE)) * brain[..., None]
    noise = np.random.default_rng(seed).normal(0, 1 / snr, (2, *clean.shape))
    return 1000 * np.hypot(clean + noise[0], noise[1])


def true_fa(mm):
    _, bundles, brain = anatomy(mm)
    return np.choose(sum(inside.astype(int) for inside, _ in bundles), [0.05, 0.8, 0.42]) * brain


def save_phantom(stem, shape=(30, 30, 16), affine=None, to_phantom=None, shells=None, seed=0):
    """Write STEM_dwi.nii, .bval and .bvec as FSL has them, STEM_mask.nii and STEM_labels.nii.

    `to_phantom` takes the scan's points to the phantom's. It moves bundles without turning them.
    """
    affine = grid_affine(shape) if affine is None else affine
    mm = places(shape, affine)
    mm = to_phantom(mm) if to_phantom else mm
    b, vectors = scheme(shells) if shells else scheme()
    labels, _, brain = anatomy(mm)
    save_volume(stem.with_name(f"{stem.name}_mask.nii"), brain, affine)
    save_volume(stem.with_name(f"{stem.name}_labels.nii"), labels, affine)
    path = stem.with_name(f"{stem.name}_dwi.nii")
    save_volume(path, simulated_signal(mm, b, vectors, seed), affine)
    along = vectors @ (affine[:3, :3] / nib.affines.voxel_sizes(affine))
    along[:, 0] *= -np.sign(np.linalg.det(affine))
    np.savetxt(path.with_suffix(".bval"), b[None], "%g")
    np.savetxt(path.with_suffix(".bvec"), along.T, "%.6f")
    return path
