"""A triangulated surface."""

from dataclasses import dataclass

import numpy as np

from brainlake.errors import GeometryError


@dataclass(frozen=True, eq=False)
class Mesh:
    """A surface of triangles, which is checked when it is made."""

    vertices: np.ndarray  # (V, 3), millimetres
    triangles: np.ndarray  # (F, 3), counted from 0

    def __post_init__(self) -> None:
        if self.vertices.shape[1:] != (3,) or self.triangles.shape[1:] != (3,):
            raise GeometryError("is not a mesh of triangles in three dimensions")
        if not np.isfinite(self.vertices).all():
            raise GeometryError("has vertices without finite coordinates")
        corners = self.triangles
        if not corners.size or corners.min() < 0 or corners.max() >= len(self.vertices):
            raise GeometryError("has no triangles, or triangles that name vertices it lacks")
