"""Resampling of surface data to another mesh, through registered spheres."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import sparse

from brainlake.errors import BrainlakeError, GeometryError, warn
from brainlake.ingest.finders.companions import TEMPLATES, Sphere
from brainlake.ingest.finders.native_meshes import Route, route_weights
from brainlake.pipeline.analysis.derivation import scan_entities, scan_space
from brainlake.pipeline.analysis.saving import outcome_or_reason
from brainlake.pipeline.derive.per_scan import Shared, digest, per_scan, usable_locations
from brainlake.spaces.base import Space
from brainlake.spaces.mesh import Mesh
from brainlake.spaces.structures import VertexSpace
from brainlake.stats.signal.means import sparse_means
from brainlake.store.identifiers import Entities

# Per scan: what it needs, or the reason why that cannot be had.
Routes = dict[str, Route] | str
_BYTES_PER_VERTEX = 1500


def resample(
    data: xr.DataArray,
    sphere: str | None,
    to_sphere: str,
    area_surface: str | None,
    meshes: dict[str, Mesh],
    zero_is_missing: bool,
) -> xr.DataArray:
    """Resample surface data to the mesh of `to_sphere`, lazily. The options are `project`'s."""
    space = scan_space(data)
    parts = space.surfaces()
    targets, target_sizes, shapes = find_targets(to_sphere, sorted(parts), meshes)
    moved = VertexSpace.whole(target_sizes)
    if sphere is None:
        sizes = {part.n_vertices for part in parts.values()}
        sphere = next((name for name, size in TEMPLATES.items() if sizes == {size}), None)
    if sphere is None:
        raise GeometryError(f"No sphere is built in for {space.describe()}. Give it with --sphere.")
    if space.volume():
        warn("Only the surfaces are resampled. The new measure has no subcortical voxels.")

    def find_routes(who: Entities) -> dict[str, Route]:
        return {side: Route.find(sphere, to, area_surface, who) for side, to in targets.items()}

    routes = [outcome_or_reason(find_routes, who) for who in scan_entities(data)]
    first = routes[0]
    common = None
    if isinstance(first, dict) and all(own == first for own in routes):
        common = Shared(partial(route_weights, first, space))
    record = {
        "sphere": sphere,
        "to_sphere": to_sphere,
        "area_surface": area_surface,
        "target": shapes,
    }
    files = [[] if isinstance(r, str) else [f for s in r.values() for f in s.files] for r in routes]
    return per_scan(
        data,
        "project",
        record | {"zero_is_missing": zero_is_missing},
        partial(_resampled, space, routes, common, zero_is_missing),
        space=moved.with_meshes(meshes),
        depends_on=list(map(stamps, files)),
        check=partial(_check, routes),
        copies=1.5 + 2 * moved.size / space.size,
        work_bytes=_BYTES_PER_VERTEX * max(moved.size, space.size) // len(parts),
    )


def find_targets(
    to_sphere: str, sides: Sequence[str], meshes: dict[str, Mesh]
) -> tuple[dict[str, Sphere], dict[str, int], str]:
    """Return each side's target sphere and its size, and a digest of them and of `meshes`."""
    targets = {side: Sphere.find(to_sphere, None, side) for side in sides}
    spheres = {side: target.read() for side, target in targets.items()}
    sizes = {side: len(mesh.vertices) for side, mesh in spheres.items()}
    return targets, sizes, digest(*(m.vertices for m in (*spheres.values(), *meshes.values())))


def stamps(files: Sequence[Path]) -> list[tuple[str, int, int]]:
    """Return each file's name, size and time, which change when it does and cost no read."""
    return [(path.name, (found := path.stat()).st_size, found.st_mtime_ns) for path in files]


def _found(routes: Routes) -> dict[str, Route]:
    if isinstance(routes, str):
        raise BrainlakeError(routes)
    return routes


def _check(routes: list[Routes], position: int) -> dict[str, float]:
    _found(routes[position])
    return {}


def _resampled(
    space: Space,
    routes: list[Routes],
    common: Shared[sparse.csr_array] | None,
    zero_is_missing: bool,
    values: np.ndarray,
    position: int,
) -> np.ndarray:
    weights = common.get() if common else route_weights(_found(routes[position]), space)
    return sparse_means(weights, values, usable_locations(values, zero_is_missing))
