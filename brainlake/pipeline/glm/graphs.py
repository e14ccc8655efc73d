"""Turns a space into the graphs in which clusters grow, and scores shuffled maps on them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from brainlake.errors import GeometryError
from brainlake.pipeline.glm.options import ClusterOptions
from brainlake.spaces.anatomy import adjacency, extents, required_mesh
from brainlake.spaces.base import Space
from brainlake.spaces.regions import EdgeSpace
from brainlake.stats.clusters.graph import Graph
from brainlake.stats.clusters.scores import Clustering, Enhancement
from brainlake.stats.models.hypothesis import Hypothesis


@dataclass(frozen=True)
class ClusterTests:
    """The tests of TFCE and of clusters that were asked for, on the graphs of a space."""

    options: ClusterOptions
    graphs: list[Graph]  # empty if neither was asked for

    def enhancements(self) -> list[Enhancement]:
        return [Enhancement.on(graph, *self.options.exponents(graph.unit)) for graph in self.graphs]

    def maxima(self, maps: np.ndarray, hypothesis: Hypothesis) -> dict[str, np.ndarray]:
        """Return the largest `tfce` and `cluster` of (shuffles, locations) z, for each graph."""
        options, signs = self.options, hypothesis.signs
        tfce, cluster = np.zeros((2, len(self.graphs), len(maps)))
        enhancements = self.enhancements() if options.tfce else []
        for number, graph in enumerate(self.graphs):
            for shuffle, whole in enumerate(maps):
                z = whole if len(graph.positions) == len(whole) else whole[graph.positions]
                if enhancements:
                    tfce[number, shuffle] = enhancements[number].largest(z, signs)
                if p := options.cluster_threshold:
                    clustering = Clustering(graph, options.cluster_mass)
                    cluster[number, shuffle] = clustering.largest(z, signs, hypothesis.z_at(p))
        return {"tfce": tfce, "cluster": cluster}


def graphs_of(space: Space, inside: np.ndarray, connectivity: int) -> list[Graph]:
    """Connect the locations `inside`: one graph for surfaces and one for voxels, or for edges."""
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
    """List each location's neighbours in a row, padded with the number of locations."""
    degrees = np.diff(touching.indptr)
    table = np.full((len(degrees), max(degrees.max(), 1)), len(degrees), np.uint32)
    table[np.arange(table.shape[1]) < degrees[:, None]] = touching.indices
    return table
