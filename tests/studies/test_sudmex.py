"""Thalamic thickness in cocaine use disorder, on a mesh of its own."""

import nibabel as nib
import numpy as np
import pytest
import rdata
from numpy.testing import assert_allclose

import brainlake
from brainlake.pipeline.maps.cluster_table import cluster_table
from tests.support.files import save_gifti, save_table

pytestmark = [pytest.mark.realdata, pytest.mark.filterwarnings("ignore:::rdata")]


def save_mesh(vtk, path):
    words = vtk.read_text().split()
    points = np.float64(words[words.index("POINTS") + 3 : words.index("POLYGONS")])
    corners = np.int32(words[words.index("CONNECTIVITY") + 2 : words.index("CELL_DATA")])
    nib.freesurfer.write_geometry(path, points.reshape(-1, 3), corners.reshape(-1, 3), "thalamus")
    return path


def test_sudmex_thalamus(cli, real_data, tmp_path, store):
    folder = real_data / "studies/sudmex_thalamus"
    study = rdata.read_rds(folder / "SUDMEX_CONN_thalamus_thickness.rds")
    for who, scan in zip(study["sub_list"], study["surf_obj"].values, strict=True):
        for side, values in zip(("left", "right"), np.split(scan, [3936]), strict=True):
            save_gifti(tmp_path / f"{who}.{side}.shape.gii", values)
    pattern, meshes = f"{tmp_path}/{{subject}}.{{hemi}}.shape.gii", []
    for side in ("left", "right"):
        vtk = folder / f"sub-001/{side}-thalamus_thickness.vtk"
        meshes += ["--mesh", save_mesh(vtk, tmp_path / f"{side}.thalamus")]
    cli("ingest", store, pattern, "--name", "thickness", *meshes)
    people = rdata.read_rds(folder / "SUDMEX_CONN_behdata.rds")
    columns = {name: people[name] for name in ("participant_id", "group", "sex", "age")}
    cli("participants", store, save_table(tmp_path / "p.tsv", columns))

    spatial = "--permutations", 200, "--tfce", "--cluster-threshold", 0.001
    assert "2 minus 1" in cli("glm", store, "thickness", "group", "--name", "group", *spatial)
    fit = brainlake.open(store).result("group")
    assert (fit.attrs["dof"], fit.t.idxmin(), fit.t.idxmax()) == (136, 4766, 5231)
    assert_allclose([fit.t.min(), fit.t.max()], [-3.7853, 3.4470], atol=5e-5)
    assert (fit.p_fdr <= 0.05).sum() == 0
    table = cluster_table(fit, "p", alpha=0.001).set_index("position")
    assert table.loc[3788, "peak"] == pytest.approx(-3.6228, abs=5e-5)
    assert table.loc[3788, "locations"] == (fit.cluster == fit.cluster[3788]).sum()

    said = cli("glm", store, "thickness", "age + sex + group", "--test", "age", "--name", "age")
    assert "136 scans, 132 residual" in said and "Lowest t -4.1362: left vertex 2321" in said
    fit = brainlake.open(store).result("age")
    assert ((fit.p < 0.001).sum(), (fit.p_fdr <= 0.05).sum()) == (105, 0)
