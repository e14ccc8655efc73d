"""Simulated meshes, and surface files written through nibabel."""

import nibabel as nib
import numpy as np
from nibabel import gifti
from scipy.spatial import ConvexHull

from brainlake.spaces.mesh import Mesh


def simulated_sphere(n_vertices, seed=0, radius=100.0):
    """Unevenly spaced vertices, with every triangle facing outwards."""
    rng, steps = np.random.default_rng(seed), np.arange(n_vertices) + 0.5
    height, angle = 1 - 2 * steps / n_vertices, np.pi * (1 + 5**0.5) * steps + seed
    points = np.c_[np.c_[np.cos(angle), np.sin(angle)] * np.sqrt(1 - height**2)[:, None], height]
    points += rng.normal(0, 0.4 / np.sqrt(n_vertices), points.shape)
    points *= radius / np.linalg.norm(points, axis=1, keepdims=True)
    triangles = ConvexHull(points).simplices
    inward = np.linalg.det(points[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return Mesh(points.astype(np.float32), triangles)


def folded(sphere, scale):
    x, y, z = (sphere.vertices / np.linalg.norm(sphere.vertices, axis=1, keepdims=True)).T
    relief = 1 + 0.12 * np.sin(5 * x) * np.cos(4 * y) + 0.1 * z
    return Mesh(np.float32(scale * sphere.vertices * relief[:, None]), sphere.triangles)


def save_surface(path, mesh, side="left"):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix != ".gii":
        nib.freesurfer.write_geometry(path, mesh.vertices, mesh.triangles)
        return path
    meta = {"AnatomicalStructurePrimary": f"Cortex{side.title()}"}
    arrays = [
        gifti.GiftiDataArray(np.float32(mesh.vertices), "pointset", meta=meta),
        gifti.GiftiDataArray(np.int32(mesh.triangles), "triangle"),
    ]
    gifti.GiftiImage(darrays=arrays).to_filename(path)
    return path


def load_gifti(path):
    return np.array([array.data for array in nib.load(path).darrays])
