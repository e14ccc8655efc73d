"""Published studies, from their files through the command line to their known results."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import brainlake
from tests.support.files import label, save_table

pytestmark = pytest.mark.realdata


def voxel_of(result, position):
    return tuple(int(result[axis][position]) for axis in "ijk")


def test_wager_reappraisal(cli, real_data, tmp_path, store):
    folder = real_data / "studies/wager2008_reappraisal"
    said = cli("ingest", store, f"{folder}/con_{{subject}}.*", "--name", "con")
    assert "left and right are a guess" in said
    cli("glm", store, "con", "1", "--name", "mean", "--permutations", 10_000)
    fit = brainlake.open(store).result("mean")
    assert fit.attrs["locations"]["tested"] == 75_919
    assert "left and right are a guess" in fit.attrs["notes"][0]
    assert_allclose([fit.t.max(), fit.t.min()], [7.2547, -4.2063], atol=5e-5)
    assert voxel_of(fit, np.nanargmax(fit.t)) == (21, 40, 23)
    assert (fit.p_fdr <= 0.05).sum() == 1870
    assert fit.attrs["fwe_threshold"] == pytest.approx(5.6, abs=0.1)
    assert 115 <= (fit.p_fwe <= 0.05).sum() <= 160

    behaviour = folder / "Wager_2008_emotionreg_behavioral_data.txt"
    assert "never matched by their order" in cli.refuses("participants", store, behaviour)
    columns = {"id": fit.attrs["subjects"], "success": np.loadtxt(behaviour, skiprows=1)[:, 1]}
    cli("participants", store, save_table(tmp_path / "p.tsv", columns))
    said = cli("glm", store, "con", "success", "--name", "success")
    assert "Highest t 5.2168: voxel (40, 23, 4)" in said and "0 by FDR" in said


def test_surfstat_thickness(cli, real_data, tmp_path, store):
    folder = real_data / "studies/surfstat_thickness10"
    study = loadmat(folder / "thickness.mat", simplify_cells=True)
    for number, scan in enumerate(study["T"]):
        for side, values in zip(("lh", "rh"), np.split(np.float32(scan), 2), strict=True):
            image = nib.MGHImage(values[:, None, None], np.eye(4))
            image.to_filename(tmp_path / f"{side}.{label(number)}.mgh")
    columns = {"id": map(label, range(10)), "age": study["AGE"]}
    cli("ingest", store, f"{tmp_path}/{{hemi}}.{{subject}}.mgh", "--name", "thickness")
    cli("participants", store, save_table(tmp_path / "p.tsv", columns))
    said = cli("glm", store, "thickness", "age", "--test", "age", "--name", "age")
    assert "18,715 vertices tested; not tested: 1,769 constant" in said
    fit = brainlake.open(store).result("age")
    assert fit.t.idxmin() == 4516 and fit.t.min() == pytest.approx(-5.8685, abs=5e-5)
    assert ((fit.p < 0.001).sum(), (fit.p_fdr <= 0.05).sum()) == (42, 0)
    slope = loadmat(folder / "thickness_slm.mat", simplify_cells=True)["slm"]["coef"][1]
    assert_allclose(fit.beta.fillna(0), slope, atol=1e-7)


def test_fcon1000_thickness(cli, real_data, store):
    table = real_data / "studies/fcon1000_thickness/fcon1000.csv"
    cli("ingest", store, table, "--name", "thickness", "--columns", "*_thickness")
    cli("participants", store, table, "--id-column", "sub_id")
    for term in ("age", "site"):
        asked = "--test", term, "--name", term, "--errors", "equal"
        cli("glm", store, "thickness", "age + sex + site", *asked)
    age, site = map(brainlake.open(store).result, ("age", "site"))
    assert (age.sizes["region"], age.attrs["dof"]) == (148, 1053)
    assert age.t.idxmin() == "lh_G_front_middle_thickness"
    assert age.t.min() == pytest.approx(-15.2777, abs=5e-5)
    assert ((age.p_fdr <= 0.05).sum(), (age.p <= 0.05 / 148).sum()) == (140, 131)
    assert site.F.median() == pytest.approx(17.30, abs=0.005)
    assert (site.p_fdr <= 0.05).all()
