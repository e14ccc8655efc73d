import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import brainlake
from brainlake.formats.registry import open_image, read_mesh
from brainlake.pipeline.ingestion.folders import add_folder
from brainlake.store.attachments.confounds import find_confounds
from brainlake.store.attachments.items import entities_in
from brainlake.store.attachments.pictures import list_pictures, read_picture
from brainlake.store.attachments.stages import read_stages
from brainlake.store.spaces import space_of
from tests.support.files import as_volume, save_table, simulated_volume
from tests.support.trees import (
    PNG,
    motion_of,
    put,
    save_brainsuite,
    save_matlab,
    series_of,
    thickness_of,
)

IDS = ["sub-01_ses-A", "sub-02_ses-A"]


@pytest.fixture(scope="module")
def ingested(tmp_path_factory):
    folder = tmp_path_factory.mktemp("brainsuite")
    tree = save_brainsuite(folder / "out", IDS, fmri=True)
    put(
        tree / IDS[0] / "anat/brainsuite_labeldescription.xml",
        '<labelset><label id="142" fullname="R. gyrus"/><label id="143" fullname="L. gyrus"/>'
        "</labelset>",
    )
    save_table(tree / "participants.tsv", {"participant_id": IDS[::-1], "age": [40, 30]})
    chosen = ["thickness*", "gm_volume*", "jacobian*3mm", "fa_BCI-DNI", "bold*tNLM"]
    report = add_folder(folder / "study.zarr", tree, measure=chosen)
    return brainlake.open(folder / "study.zarr"), report


def test_maps_on_the_atlas_come_in_with_their_mesh_and_native_ones_do_not(ingested):
    study, report = ingested
    assert report.producers == ["BrainSuite", "BFP"]
    data = study.measure("thickness_BCI-DNI_smooth2mm")
    assert list(data.subject) == IDS and list(data.age) == [30, 40] and data.units == "mm"
    expected = np.concatenate([thickness_of(1, side) for side in ("left", "right")])
    assert_allclose(data[1], expected / 2, 1e-6)
    assert len(space_of(data).surfaces()["right"].own_mesh.triangles) == 13
    jacobian = study.measure("jacobian_BCI-DNI_smooth3mm")
    assert_array_equal(as_volume(jacobian[1]), simulated_volume(1))
    (native,) = (files for reason, files in report.left_out.items() if "own space" in reason)
    assert len(native) == 8 and not any("atlas" in name or ".inv." in name for name in native)


def test_regions_align_by_id_without_fillers_and_totals_become_covariates(ingested):
    data = ingested[0].measure("thickness_roi_BCI-DNI")
    assert list(data.region) == ["120", "R. gyrus", "L. gyrus"]
    assert_allclose(data, [[1.2, 1.42, 1.43], [2.2, np.nan, 2.43]], 1e-6)
    assert list(ingested[0].measure("gm_volume_roi_BCI-DNI").region)[-1] == "640"
    assert data.region_ids["L. gyrus"] == 143
    assert_array_equal(data.total_gm_volume, [20, 21])


def test_both_matlab_versions_give_series_and_motion_is_in_radians(ingested):
    study = ingested[0]
    data = study.measure("bold_rest_fsLR_tNLM")
    assert data.shape == (2, 5, 91_282) and data.subject[0] == "sub-01_ses-A_task-rest"
    for number in range(2):
        assert_array_equal(data[number, :, 59_412:], series_of(number)[64_984:].T)
    table = find_confounds(study.path, data.name, entities_in(data))[1].read()
    roll, pitch, yaw, up, left, back = motion_of(1).T
    assert_allclose(table[["rot_x", "rot_y", "rot_z"]].T, np.radians([pitch, yaw, roll]))
    assert_allclose(table[["trans_x", "trans_y", "trans_z"]].T, [left, back, up])
    assert list(table["dvars"]) == [20, 21, 22, 23, 24]


def test_pictures_and_stages_come_along(ingested):
    root = ingested[0].path
    first = list_pictures(root).iloc[0]
    assert (first.subject, first.stage, first.media_type) == (IDS[0], "1", "image/png")
    assert read_picture(root, first) == PNG
    assert read_stages(root)["codes"].str[:4].tolist() == ["CCLQ"] * 2


def test_stages_are_read_from_the_state_file_while_it_is_invalid_json(tmp_path, store):
    put(tmp_path / "QC/subjectIDs.json", {"subjects": ["sub-1", "sub-2"]})
    state = '{"status": "initializing" "process_states": ["P", "CE"]}'
    put(tmp_path / "QC/brainsuite_state.json", state)
    add_folder(store, tmp_path)
    assert read_stages(store)["codes"].tolist() == ["P", "CE"]


def test_scans_on_different_atlases_never_share_a_measure(tmp_path, store):
    save_brainsuite(tmp_path, ["sub-1"])
    save_brainsuite(tmp_path, ["sub-2"], atlas="USCBrain")
    report = add_folder(store, tmp_path, measure="thickness_roi*", dry_run=True)
    added = {measure.measure: measure.added for measure in report.measures}
    assert added == {"thickness_roi_BCI-DNI": ["sub-1"], "thickness_roi_USCBrain": ["sub-2"]}


def test_a_result_is_exported_on_its_own_mesh_as_dfs(ingested, cli, tmp_path):
    cli("export", ingested[0].path, "thickness_BCI-DNI", tmp_path, "--format", "dfs")
    path = tmp_path / "sub-02_ses-A_thickness_BCI-DNI.right.dfs"
    raw = path.read_bytes()
    offset = int.from_bytes(raw[56:60], "little")
    assert raw[:6] == b"DFS_LE" and len(raw) == offset + 4 * 15
    assert_allclose(np.frombuffer(raw, "<f4", offset=offset), thickness_of(1, "right"), 1e-6)
    assert read_mesh(path)[0].triangles.tolist()[-1] == [12, 13, 14]
    refusal = cli.refuses("export", ingested[0].path, "fa_BCI-DNI", tmp_path, "--format", "dfs")
    assert "these are voxels" in refusal


@pytest.mark.realdata
def test_bfp_rows_land_on_the_grayordinates_that_bfps_own_tables_give(real_data, tmp_path, store):
    bfp = real_data / "formats/bfp"
    structures = loadmat(bfp / "HCP_32k_Label.mat")["brainstructure"].ravel()
    voxels = loadmat(bfp / "MNI2mm_gord_vol_coord.mat")["voxc"] - 1
    rows = np.column_stack([np.arange(96_854), voxels])
    save_matlab(tmp_path / "s1/func/s1_rest_bold.32k.GOrd.mat", dtseries=rows)
    add_folder(store, tmp_path, tr=2)
    data = brainlake.open(store).measure("bold_rest_fsLR")[0]
    assert_array_equal(data[0], np.flatnonzero(~np.isnan(structures)))
    assert_array_equal(data[1:, 59_412:], [data[axis][59_412:] for axis in "ijk"])
    standard = open_image(real_data / "formats/hcp/91282_Greyordinates.dscalar.nii").space
    assert_array_equal(space_of(data).positions_in(standard), np.arange(91_282))


@pytest.mark.realdata
def test_regions_take_the_names_of_brainsuites_label_file(real_data, tmp_path, store):
    save_brainsuite(tmp_path, ["sub-1"])
    (labels,) = (real_data / "formats/brainsuite").glob("*.xml")
    shutil.copy(labels, tmp_path)
    add_folder(store, tmp_path, measure="thickness_roi*", name="roi")
    value = brainlake.open(store).measure("roi").sel(region="L. pars opercularis")
    assert float(value[0]) == pytest.approx(1.43)
