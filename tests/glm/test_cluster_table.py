import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage

import brainlake
from brainlake.errors import BrainlakeError
from brainlake.pipeline.maps.cluster_table import cluster_table
from brainlake.spaces.anatomy import extents
from brainlake.spaces.atlases import built_in_atlas
from brainlake.spaces.coordinates import as_coords
from brainlake.spaces.grid import Grid
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.voxels import VoxelSpace
from tests.support.cohorts import store_scans
from tests.support.files import AFFINE, SHAPE, label, save_table, save_volume

VOXELS = VoxelSpace(Grid.of(SHAPE, AFFINE))


def result_on(space, t):
    variables = {"t": (space.dim, t), "p_fdr": (space.dim, np.where(t, 0.1 / (1 + t * t), 1))}
    return xr.Dataset(variables, as_coords(space))


def test_touching_blobs_of_opposite_sign_are_two_clusters(tmp_path):
    t = np.zeros(SHAPE)
    t[:2, :3, 0], t[2:4, :2, 0], t[1, 2, 0], t[3, 0, 0] = 3, -3, 5, -4
    atlas = save_volume(tmp_path / "rows.nii", np.indices(SHAPE)[1] // 2 + 1)
    result = result_on(VOXELS, t.ravel(order="F"))
    table = cluster_table(result, atlas=[atlas])
    expected = [[1, 60, 6, 5, -6, -6, -6, 0.1 / 26], [2, 40, 4, -4, -2, -10, -6, 0.1 / 17]]
    assert_allclose(table[["cluster", "size", "locations", "peak", *"xyz", "p_fdr"]], expected)
    assert table["rows.nii"].tolist() == ["1 67%, 2 33%", "1 100%"]
    assert len(cluster_table(result, min_size=50)) == 1
    assert list(cluster_table(result, alpha=1e-9, atlas=[atlas])) == list(table)


def test_cortical_clusters_are_named_by_the_built_in_atlases():
    glasser = built_in_atlas("glasser")
    v1 = np.isin(glasser.labels, [1, 181])
    table = cluster_table(result_on(glasser.space, 4.0 * v1))
    assert sorted(table["glasser"]) == ["L_V1 100%", "R_V1 100%"]
    assert table["yeo7"].str.startswith("Visual").all() and (table["y"] < -50).all()
    assert table["size"].sum() == pytest.approx(extents(glasser.space)[v1].sum())


def test_edges_form_networks_and_regions_form_nothing():
    space = EdgeSpace(RegionSpace(tuple("abcde")), np.array([1, 7, 19]), directed=False)
    table = cluster_table(result_on(space, np.array([3.0, 4, 5])))
    expected = [[2, "edges", "b with c"], [1, "edges", "d with e"]]
    assert table[["size", "unit", "location"]].values.tolist() == expected
    with pytest.raises(BrainlakeError, match="no neighbours"):
        cluster_table(result_on(space.regions, np.ones(5)))


def test_from_the_command_line_to_a_table(cli, store, tmp_path):
    random, blob = np.random.default_rng(0), np.zeros(SHAPE)
    blob[1:4, 1:4, 1:3] = 1
    age, group = random.normal(size=30), np.resize(list("abc"), 30)
    y = random.normal(size=(30, VOXELS.size)) + 2 * np.outer(age, blob.ravel(order="F"))
    store_scans(store, "m", np.float32(y), VOXELS)
    columns = {"id": map(label, range(30)), "age": age, "group": group}
    cli("participants", store, save_table(tmp_path / "p.tsv", columns))
    said = cli(
        *("glm", store, "m", "age + group", "--test", "age", "--test", "group", "--name", "r"),
        *("--permutations", 200, "--tfce", "--cluster-threshold", 0.001, "--scheme", "smith"),
    )
    assert "18 by TFCE, 18 in 1 of" in said and "across the tests" in said
    assert "--contrast: age, group" in cli.refuses("clusters", store, "r")
    assert "0 clusters" in cli("clusters", store, "r", "--contrast", "group")
    age_only = "clusters", store, "r", "--contrast", "age"
    assert "p_tfce_fwe" in cli.refuses(*age_only, "--correction", "tfce")
    assert "180.0  mm3" in cli(*age_only)
    cli(*age_only, "--correction", "p_cluster_fwe", "--out", tmp_path / "new/t.tsv")
    assert "--overwrite" in cli.refuses(*age_only, "--out", tmp_path / "new/t.tsv")
    (row,) = pd.read_csv(tmp_path / "new/t.tsv", sep="\t").itertuples()
    fit = brainlake.open(store).result("r").sel(contrast="age")
    assert (row.cluster, row.locations, row.position) == (1, 18, np.argmax(fit.t.values))
    assert row.p_cluster_fwe == pytest.approx(float(fit.p_cluster_fwe.min()))


@pytest.mark.parametrize(("connectivity", "axes"), [(6, 1), (18, 2), (26, 3)])
def test_clusters_on_a_sheared_grid_in_any_order_are_those_that_scipy_labels(connectivity, axes):
    random = np.random.default_rng(0)
    affine = np.array([[0, -2, 0.3, 9], [1.5, 0, 0, 3], [0, 0.2, 3, -4], [0, 0, 0, 1]])
    t = random.normal(size=(7, 6, 5))
    result = result_on(VoxelSpace(Grid.of(t.shape, affine)), t.ravel(order="F"))
    result.attrs["options"] = {"connectivity": connectivity}
    table = cluster_table(result.isel(voxel=random.permutation(t.size)))
    expected = []
    for sign in (1, -1):
        labels, count = ndimage.label(sign * t > 1, ndimage.generate_binary_structure(3, axes))
        for number in range(1, count + 1):
            peak = ndimage.maximum_position(sign * t, labels, number)
            size = (labels == number).sum() * abs(np.linalg.det(affine))
            expected.append([t[peak], size, *(affine @ [*peak, 1])[:3]])
    assert_allclose(table.sort_values("peak")[["peak", "size", *"xyz"]], sorted(expected))
