"""Scans on each participant's own mesh, resampled to a standard one as they are read."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from brainlake.errors import BrainlakeError, GeometryError
from brainlake.formats.faults import explained
from brainlake.formats.image import Image
from brainlake.ingest.finders.companions import Sphere, find_companion, read_surface
from brainlake.ingest.scans import Found, Scan
from brainlake.spaces.base import Space
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.weights.spheres import resampling_weights
from brainlake.stats.signal.means import sparse_sums, weighted_means
from brainlake.store.identifiers import Entities


@dataclass(frozen=True)
class Route:
    """The spheres and surface that take one hemisphere of one scan to the standard mesh."""

    source: Sphere
    target: Sphere
    anatomy: Path | None

    @classmethod
    def find(cls, sphere: str, target: Sphere, anatomy: str | None, who: Entities) -> "Route":
        source = Sphere.find(sphere, who, target.side)
        source.check_in_register(target)
        path = find_companion(anatomy, who, target.side) if anatomy else None
        if anatomy and not path:
            raise BrainlakeError(f"There is no {target.side} surface at {anatomy}.")
        return cls(source, target, path and path.absolute())

    @property
    def files(self) -> tuple[Path, ...]:
        """The scan's own files on this route, without the target's."""
        return (*self.source.files, *([self.anatomy] if self.anatomy else []))

    def weights(self, n_vertices: int) -> sparse.csr_array:
        """Return the resampling matrix, of (target vertices, source vertices)."""
        anatomy = read_surface(self.anatomy, self.source.side, n_vertices) if self.anatomy else None
        return resampling_weights(self.source.read(n_vertices), self.target.read(), anatomy)


def route_weights(routes: dict[str, Route], space: Space) -> sparse.csr_array:
    """Return the matrix from the locations of `space` to the whole target meshes, left first."""
    parts, matrices = space.surfaces(), []
    for side in sorted(routes):
        part = parts[side]
        places = part.mesh_index, part.positions
        on_mesh = sparse.csr_array((np.ones(len(places[0])), places), (part.n_vertices, space.size))
        matrices.append(routes[side].weights(part.n_vertices) @ on_mesh)
    return sparse.vstack(matrices, format="csr")


def resample_to_standard(
    found: Found, sphere: str | None, to_sphere: str | None = None, area_surface: str | None = None
) -> Found:
    """Return the same scans, to be resampled to the mesh of `to_sphere` as they are read.

    The patterns are those of `find_companion`. Without `sphere` the scans stay as they are.
    """
    if sphere is None:
        if to_sphere or area_surface:
            raise BrainlakeError("--to-sphere and --area-surface need --sphere, the scans' own.")
        return found
    if not found.scans:
        return found
    targets = {s: Sphere.find(str(to_sphere or "fsaverage5"), None, s) for s in _sides(found)}
    meshes = {side: target.read() for side, target in targets.items()}
    space = VertexSpace.whole({side: len(mesh.vertices) for side, mesh in meshes.items()})
    digest = hashlib.sha256(b"".join(mesh.vertices.tobytes() for mesh in meshes.values()))
    recipe = json.dumps({"to_sphere": digest.hexdigest()[:16]})
    anatomy = str(area_surface) if area_surface else None

    moved = replace(found, scans=[], odd=dict(found.odd))
    for scan in found.scans:
        try:
            routes = {
                side: Route.find(str(sphere), target, anatomy, scan.entities)
                for side, target in targets.items()
            }
        except BrainlakeError as error:
            moved.odd[scan.name] = str(error)
            continue
        files = (*scan.files, *(file for route in routes.values() for file in route.files))
        opened = partial(_open, scan.open, routes, space)
        moved.scans.append(replace(scan, files=files, open=opened, recipe=scan.recipe + recipe))
    return moved


def _sides(found: Found) -> list[str]:
    """Return the hemispheres of the first scan that can be opened."""
    reasons = []
    for scan in found.scans[:20]:
        try:
            return list(_vertices_of(scan).mesh_sizes)
        except BrainlakeError as error:
            reasons.append(f"{scan.name} {str(error).rstrip('.')}.")
    raise BrainlakeError(reasons[0])


def _vertices_of(scan: Scan) -> VertexSpace:
    with explained():
        space = scan.open().space
    if not isinstance(space, VertexSpace):
        raise GeometryError(f"holds {space.plural}, but --sphere is for surface files")
    return space


def _open(native: Callable[[], Image], routes: dict[str, Route], space: VertexSpace) -> Image:
    image = native()
    parts = image.space.surfaces()
    if not isinstance(image.space, VertexSpace) or parts.keys() != routes.keys():
        raise GeometryError(f"has {image.space.describe()}, not the surfaces of the other scans")
    for side, route in routes.items():
        route.source.read(parts[side].n_vertices)

    def read() -> Iterator[np.ndarray]:
        values = image.values().astype(np.float32, copy=False)
        yield weighted_means(partial(sparse_sums, route_weights(routes, image.space)), values)

    return replace(image, space=space, read=read)
