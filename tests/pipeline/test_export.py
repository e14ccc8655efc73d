import csv
import errno
import json
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from nibabel import cifti2
from numpy.testing import assert_allclose, assert_array_equal

import brainlake
from brainlake.formats.text.tables import write_table
from brainlake.pipeline.export.job import file_names, write_result
from brainlake.pipeline.export.output_folder import write_together
from brainlake.spaces.coordinates import as_coords
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.structures import VertexSpace
from brainlake.store.identifiers import Entities
from tests.support.cohorts import store_scans
from tests.support.files import (
    AFFINE,
    as_volume,
    brain_models,
    save_cifti,
    save_volume,
    save_volumes,
)

RANDOM = np.random.default_rng(0)


def test_volumes_export_as_nifti(cli, tmp_path, store):
    cli("ingest", store, save_volumes(tmp_path, range(70)), "--name", "gm")
    cli("glm", store, "gm", "1", "--name", "r")
    cli("export", store, "r", tmp_path / "out")
    image = nib.load(tmp_path / "out/r_t.nii.gz")
    assert_array_equal(image.affine, AFFINE)
    assert_allclose(image.get_fdata(), as_volume(brainlake.open(store).result("r").t), 1e-6)
    assert (nib.load(tmp_path / "out/r_p.nii.gz").get_fdata() > 0).all()
    assert json.loads((tmp_path / "out/r.json").read_text())["formula"] == "1"
    assert "--overwrite" in cli.refuses("export", store, "r", tmp_path / "out")

    assert "Give a folder" in cli.refuses("export", store, "r", tmp_path / "r.nii.gz")
    assert "as NIfTI" in cli.refuses("export", store, "r", tmp_path, "--format", "nifti")
    cli("export", store, "gm", tmp_path / "out", "--where", "participant == 'sub-003'")
    (exported,) = (tmp_path / "out").glob("*_gm.nii.gz")
    assert_array_equal(nib.load(exported).dataobj, nib.load(tmp_path / exported.name).dataobj)


@pytest.mark.parametrize("kind", ["dscalar", "dtseries"])
def test_workbench_reads_exported_cifti(cli, workbench, tmp_path, store, kind):
    frames = cifti2.ScalarAxis(["x"]) if kind == "dscalar" else cifti2.SeriesAxis(0, 0.72, 3)
    values = RANDOM.normal(size=(len(frames), 19))
    save_cifti(tmp_path / "a.nii", values, frames, brain_models())
    cli("ingest", store, f"{tmp_path}/{{subject}}.nii", "--name", "m")
    (path,) = brainlake.export(store, "m", tmp_path / "out")
    assert path.name == f"a_m.{kind}.nii"
    information = workbench("-file-information", path)
    assert "ThalamusLeft" in information and "WARNING" not in information
    assert kind == "dscalar" or "0.720" in information
    workbench("-cifti-convert", "-to-text", path, tmp_path / "dump.txt")
    assert_allclose(np.loadtxt(tmp_path / "dump.txt", ndmin=2).T, values, atol=1e-5)
    assert nib.load(path).header.get_axis(1) == brain_models()


def test_mrtrix_places_exported_voxels_where_they_were(find_tool, tmp_path, store):
    affine = np.array([[0, -2, 0, 9], [0, 0, 3, -7], [-1.5, 0, 0, 4], [0, 0, 0, 1]])
    values = np.zeros((4, 5, 6))
    values[1, 2, 3] = 7
    save_volume(tmp_path / "a.nii", values, affine)
    brainlake.add_scans(store, f"{tmp_path}/{{subject}}.nii", name="m")
    (path,) = brainlake.export(store, "m", tmp_path / "out")
    # FSL compares the two forms, and ITK-based viewers take the qform.
    assert_allclose(nib.load(path).get_qform(), affine, atol=1e-5)
    for tool, *words in (
        ("warpinit", path, "places.nii"),
        ("mrcalc", path, "-finite", "finite.nii"),
        ("mrdump", "places.nii", "-mask", "finite.nii", "found.txt"),
    ):
        subprocess.run([find_tool(tool), "-quiet", *words], cwd=tmp_path, check=True)
    found = np.loadtxt(tmp_path / "found.txt")
    assert_allclose(found, (affine @ [1, 2, 3, 1])[:3], atol=1e-4)


def test_a_full_disk_is_named_and_leaves_the_old_table(tmp_path):
    def rows():
        yield [2]
        raise OSError(errno.ENOSPC, "No space left on device")

    write_table(path := tmp_path / "t.tsv", ["a"], [[1]])
    with pytest.raises(OSError, match=r"No space .*t\.tsv"):
        write_table(path, ["a"], rows())
    with pytest.raises(OSError) as raised:
        write_together(tmp_path, lambda aside: write_table(aside / "t.tsv", ["a"], rows()), True)
    assert raised.value.filename == str(tmp_path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "a\n1\n"


def test_contrasts_are_spelled_out_in_file_names(tmp_path):
    names = {
        "site[B] - site[non-A]": "site-B_minus_site-non-A",
        "C(site)[T.B] + 0.5*age": "site-B_plus_0.5_times_age",
        "age:C(sex)": "age_by_sex",
        "[0, 1, -1]; 1 0 0": "0_1_minus_1_and_1_0_0",
    }
    coords = {"contrast": list(names), **as_coords(VertexSpace.whole({"left": 2}))}
    write_result(
        xr.Dataset({"t": (("contrast", "vertex"), np.ones((4, 2)))}, coords), tmp_path, "r"
    )
    expected = {f"r_t_{name}_hemi-L.func.gii" for name in names.values()}
    assert {path.name for path in tmp_path.glob("*.gii")} == expected


def test_workbench_reads_exported_gifti(cli, workbench, tmp_path, store):
    store_scans(store, "m", RANDOM.normal(size=(5, 9)), VertexSpace.whole({"left": 4, "right": 5}))
    cli("glm", store, "m", "1", "--name", "r")
    cli("export", store, "r", tmp_path / "out")
    path = tmp_path / "out/r_t_hemi-R.func.gii"
    assert "CortexRight" in workbench("-file-information", path)
    assert_allclose(nib.load(path).agg_data(), brainlake.open(store).result("r").t[4:], 1e-6)


@pytest.mark.parametrize("kind", ["regions", "series", "edges"])
def test_exported_tables_ingest_back_unchanged(cli, tmp_path, store, kind):
    space = RegionSpace(("lh G&S", "b", "c"))
    if kind == "edges":
        space = EdgeSpace(space, np.array([1, 2, 5]), directed=False)
    values = RANDOM.normal(size=(4, 5, 3) if kind == "series" else (4, 3)).astype(np.float32)
    store_scans(store, "m", values, space)
    cli("export", store, "m", tmp_path / "out")
    source = "m.tsv" if kind == "regions" else "{subject}_m.tsv"
    cli("ingest", store, f"{tmp_path}/out/{source}", "--name", "back")
    back = brainlake.open(store).measure("back")
    assert_array_equal(back, values)
    assert back["region_a" if kind == "edges" else "region"][0] == "lh G&S"


def test_text_stays_text_in_spreadsheets_and_file_names(cli, tmp_path, store):
    who = [Entities(name) for name in ("../../up", "=1+1", "c")]
    store_scans(store, "m", -RANDOM.random((3, 2)), RegionSpace(("=SUM(A1)", "b")), who)
    cli("glm", store, "m", "1", "--name", "r")
    (_, table) = brainlake.export(store, "r", tmp_path / "out")
    row = next(csv.DictReader(table.read_text().splitlines(), delimiter="\t"))
    assert row["region"] == "'=SUM(A1)" and float(row["t"]) < 0
    store_scans(store, "series", RANDOM.random((3, 4, 2)), entities=who)
    paths = brainlake.export(store, "series", tmp_path / "out")
    assert [path.name for path in paths] == ["1+1_series.tsv", "c_series.tsv", "up_series.tsv"]


def test_series_and_variables_that_are_no_maps_are_exported_too(tmp_path):
    variables = {
        "atlas": (("time", "region"), np.arange(6.0).reshape(3, 2)),
        "predicted": ("subject", [30.5, 41.0]),
        "p": (("contrast", "region"), [[0.1, 0.2], [0.3, 0.4]]),
        "error": 2.5,
    }
    coords = {"subject": ["a", "b"], "contrast": ["a - b", "a + b"]}
    result = xr.Dataset(variables, coords | as_coords(RegionSpace(("x", "y"))))
    write_result(result, tmp_path, "r")
    tables = {path.name: pd.read_csv(path, sep="\t") for path in tmp_path.glob("*.tsv")}
    assert tables["r_atlas.tsv"]["y"].tolist() == [1, 3, 5]
    assert tables["r_subject.tsv"].values.tolist() == [["a", 30.5], ["b", 41]]
    assert tables["r_summary.tsv"].values.tolist() == [[2.5]]
    assert tables["r.tsv"]["p_a + b"].tolist() == [0.3, 0.4]
    assert len(set(file_names(["t_a - b", "t_a + b", "t_a * b"]))) == 3
