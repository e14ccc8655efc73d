"""A space as the graphs in which its clusters grow."""

import numpy as np
from scipy import sparse

from brainlake.errors import GeometryError
from brainlake.pipeline.glm.options import Options
from brainlake.spaces.anatomy import adjacency, extents, required_mesh
from brainlake.spaces.base import Space
from brainlake.spaces.regions import EdgeSpace
from brainlake.stats.clusters.graph import Graph
from brainlake.stats.clusters.scores import Enhancement


def graphs_of(space: Space, inside: np.ndarray, connectivity: int) -> list[Graph]:
    """The locations `inside`: one graph for surfaces and one for voxels, or one for edges."""
    if isinstance(space, EdgeSpace):
        ends = np.column_stack(space.ends)[inside].astype(np.uint32)
        return [Graph("edges", np.flatnonzero(inside), ends, np.ones(len(ends)))]
    touching, sizes = adjacency(space, connectivity), extents(space)
    in_volume = np.zeros(space.size, bool)
    if volume := space.volume():
        in_volume[volume.positions] = True
    graphs = []
    for unit, chosen in (("mm2", inside & ~in_volume), ("mm3", inside & in_volume)):
        if len(positions := np.flatnonzero(chosen)):
            among = touching if chosen.all() else touching[positions][:, positions]
            graphs.append(Graph(unit, positions, _padded(among), sizes[positions]))
    return graphs


def enhancements(graphs: list[Graph], options: Options) -> list[Enhancement]:
    return [Enhancement.on(g, *options.exponents(g.unit)) for g in graphs if options.tfce]


def check_clusters(space: Space) -> None:
    """Refuse a space in which clusters cannot be formed."""
    if not (isinstance(space, EdgeSpace) or space.surfaces() or space.volume()):
        raise GeometryError(
            f"{space.plural.capitalize()} have no neighbours, so they form no clusters. Use "
            "p_fwe or p_fdr, or a measure of voxels, vertices, grayordinates or edges."
        )
    if space.repeats_locations():
        raise GeometryError(
            f"Some {space.plural} are there more than once, which would swell their clusters. "
            "Select each once."
        )
    for side, part in space.surfaces().items():
        required_mesh(side, part)


def _padded(touching: sparse.csr_array) -> np.ndarray:
    degrees = np.diff(touching.indptr)
    table = np.full((len(degrees), max(degrees.max(), 1)), len(degrees), np.uint32)
    table[np.arange(table.shape[1]) < degrees[:, None]] = touching.indices
    return table
