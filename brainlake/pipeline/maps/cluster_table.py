"""Lists the clusters of a result, with their sizes, peaks and the atlas regions that they cover."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import BrainlakeError, unknown_name
from brainlake.formats.paths import PathLike
from brainlake.pipeline.analysis.variables import CORRECTIONS, STATISTICS, is_p, one_test
from brainlake.pipeline.glm.graphs import check_clusters, graphs_of
from brainlake.pipeline.glm.options import voxel_neighbours
from brainlake.pipeline.maps.atlases import AtlasSource, atlas_on, atlases_on
from brainlake.pipeline.maps.overlap import listed_overlaps
from brainlake.spaces.anatomy import extents, millimetres
from brainlake.spaces.base import Space
from brainlake.stats.clusters.scores import Clustering
from brainlake.store.spaces import space_of, store_of


def cluster_table(
    result: xr.Dataset,
    correction: str | None = None,
    *,
    alpha: float = 0.05,
    atlas: Sequence[AtlasSource] | PathLike | None = None,
    min_size: float = 0,
    contrast: str | None = None,
) -> pd.DataFrame:
    """List the connected groups of significant locations, each sign apart, largest first.

    Parameters
    ----------
    correction, alpha
        Locations count where this map is at most `alpha`. The default is the first that the
        result has of ``p_tfce_fwe``, ``p_cluster_fwe``, ``p_fwe``, ``p_fdr`` and ``p``.
    atlas
        Names or files. The default is every built-in or stored atlas that fits.
    min_size
        In mm2, mm3 or edges.
    contrast
        Which test, if the result has several.

    Returns
    -------
    DataFrame
        ``cluster``, ``size`` and its ``unit``, the number of ``locations``; the ``peak`` of the
        statistic with its ``location``, its ``position`` on the location dim and ``x``, ``y``,
        ``z`` in mm; the smallest p; and for each atlas the regions that hold 5% or more.
        Of a studentised test, the statistic is ``t_robust`` or ``F_robust``.
    """
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"Expected a Dataset, as study.result gives, not {type(result).__name__}.")
    if not min_size >= 0:
        raise BrainlakeError(f"--min-size is {min_size:g}, but must be 0 or more.")
    result, space = one_test(result, contrast), space_of(result)
    check_clusters(space)
    maps = [str(name) for name, values in result.items() if values.dims == (space.dim,)]
    p = _p_map(correction, maps, alpha)
    # Among several tests, an F has a t that is all NaN.
    statistic = next((s for s in STATISTICS if s in maps and result[s].notnull().any()), None)
    p_values = result[p].values
    values = result[statistic].values if statistic else -np.log10(np.maximum(p_values, 1e-308))
    significant = (p_values <= alpha) & ~np.isnan(values)
    if p == "p_cluster_fwe" and "cluster" in maps:
        labels = np.where(significant, result["cluster"].values, 0).astype(np.int64)
    else:
        connectivity = voxel_neighbours(result.attrs.get("options") or {})
        labels = _connected(space, np.where(values < 0, -1.0, 1.0), significant, connectivity)

    inside, sizes = np.flatnonzero(labels), extents(space)
    members = pd.DataFrame(
        {"size": sizes[inside], "strength": np.abs(values[inside]), "p": p_values[inside]}, inside
    ).groupby(labels[inside])
    peaks = members["strength"].idxmax().to_numpy(np.int64)
    table = pd.DataFrame({"size": members["size"].sum()})
    table["unit"] = _units(space)[peaks]
    table["locations"], table["peak"] = members.size(), values[peaks]
    table["location"], table["position"] = [space.label(peak) for peak in peaks], peaks
    if space.dim != "edge":
        table[["x", "y", "z"]] = millimetres(space)[peaks]
    table[p] = members["p"].min()
    table = table[table["size"] >= min_size].sort_values(["size", p], ascending=[False, True])
    root = store_of(result)
    sources = [atlas] if isinstance(atlas, str | os.PathLike) else atlas
    chosen = (
        atlases_on(space, root) if sources is None else [atlas_on(a, space, root) for a in sources]
    )
    for one in chosen:
        column = f"{one.name} atlas" if one.name in (*table, "cluster") else one.name
        table[column] = listed_overlaps(labels, one, sizes).reindex(table.index, fill_value="")
    numbers = table.index if p == "p_cluster_fwe" else np.arange(1, len(table) + 1)
    table.insert(0, "cluster", numbers)
    table.attrs = {"p": p, "alpha": alpha, "statistic": statistic or f"-log10 {p}"}
    return table.reset_index(drop=True)


def _p_map(wanted: str | None, maps: list[str], alpha: float) -> str:
    if not 0 < alpha < 1:
        raise BrainlakeError(f"--alpha is {alpha:g}, but must be a p between 0 and 1.")
    known = [name for name in maps if is_p(name)]
    if not known:
        raise BrainlakeError("The result has no map of p-values, so it has no clusters.")
    if wanted is not None and wanted not in known:
        raise BrainlakeError(unknown_name("p map", wanted, known))
    usual = [name for name in CORRECTIONS if name != "p_perm"]
    return wanted or next(name for name in (*usual, *known) if name in known)


def _connected(
    space: Space, signs: np.ndarray, inside: np.ndarray, connectivity: int
) -> np.ndarray:
    """Number the connected groups of one sign among the locations `inside`. Others get 0."""
    labels = np.zeros(space.size, np.int64)
    for graph in graphs_of(space, inside, connectivity) if inside.any() else ():
        found = Clustering(graph).clusters(signs[graph.positions], (1, -1), 0.0)[0]
        labels[graph.positions] = labels.max() + found
    return labels


def _units(space: Space) -> np.ndarray:
    units = np.full(space.size, "edges" if space.dim == "edge" else "mm2", object)
    if volume := space.volume():
        units[volume.positions] = "mm3"
    return units
