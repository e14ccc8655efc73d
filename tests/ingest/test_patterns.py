import hashlib
import os

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from nibabel import cifti2
from nibabel.orientations import axcodes2ornt
from numpy.testing import assert_allclose, assert_array_equal

import brainlake
from brainlake.store.spaces import space_of
from tests.support.files import (
    AFFINE,
    SHAPE,
    as_volume,
    brain_models,
    save_cifti,
    save_gifti,
    save_volume,
    save_volumes,
    simulated_volume,
)


def stored(store, name="gm"):
    return brainlake.open(store).measure(name).compute()


def test_ingesting_again_adds_replaces_and_skips(tmp_path, store):
    pattern = save_volumes(tmp_path / "déjà [vu]", range(3))
    brainlake.add_scans(store, pattern, name="gm")
    changed = save_volume(tmp_path / "déjà [vu]/sub-001_gm.nii.gz", simulated_volume(50))
    save_volumes(changed.parent, [3])
    os.utime(changed.with_name("sub-002_gm.nii.gz"), (1, 1))
    report = brainlake.add_scans(store, pattern, name="gm")
    assert (report.added, report.replaced) == (["sub-003"], ["sub-001"])
    assert report.unchanged == ["sub-000", "sub-002"]
    for scan, seed in zip(stored(store), (0, 50, 2, 3), strict=True):
        assert_array_equal(as_volume(scan), simulated_volume(seed))

    record = xr.open_zarr(store, group="measures/gm", consolidated=False).isel(subject=1).load()
    assert record["source"] == str(changed)
    assert record["checksum"] == hashlib.sha256(changed.read_bytes()).hexdigest()


def test_unchanged_files_are_not_opened_and_nothing_is_committed(tmp_path, store, monkeypatch):
    pattern = save_volumes(tmp_path, range(3))
    brainlake.add_scans(store, pattern, name="gm")
    before = (store / "measures/gm/zarr.json").read_bytes()
    monkeypatch.setattr("brainlake.ingest.scans.Scan.checksum", None)
    monkeypatch.setattr("brainlake.formats.binary.open_binary", None)
    assert len(brainlake.add_scans(store, pattern, name="gm").unchanged) == 3
    assert (store / "measures/gm/zarr.json").read_bytes() == before


def test_every_odd_file_is_named_before_anything_is_written(cli, tmp_path, store):
    pattern = save_volumes(tmp_path, range(5, 9))
    save_volume(tmp_path / "sub-000_gm.nii.gz", np.ones((4, 4, 4)))
    save_volume(tmp_path / "sub-001_gm.nii.gz", np.ones(SHAPE), AFFINE + np.eye(4, k=3))
    save_volume(tmp_path / "sub-002_gm.nii.gz", np.ones((*SHAPE, 3)))
    (tmp_path / "sub-003_gm.nii.gz").write_text("no image")
    (tmp_path / "sub-004_gm.nii.gz").symlink_to("annex/absent")
    lines = cli.refuses("ingest", store, pattern, "--name", "gm").splitlines()
    reasons = ("another grid", "another grid", "3 frames", "no NIfTI", "not downloaded")
    for number, reason in enumerate(reasons):
        assert any(f"sub-00{number}_gm" in line and reason in line for line in lines)
    assert not store.exists()
    assert "4 scans added" in cli("ingest", store, pattern, "--name", "gm", "--skip-bad")


def test_damage_that_only_loading_finds_is_named_too(cli, tmp_path, store):
    pattern = save_volumes(tmp_path, range(4), (40, 40, 40))
    content = bytearray((tmp_path / "sub-002_gm.nii.gz").read_bytes())
    content[-100] ^= 1
    (tmp_path / "sub-002_gm.nii.gz").write_bytes(content)
    assert "sub-002_gm" in cli.refuses("ingest", store, pattern, "--name", "gm")
    assert "sub-002_gm" in cli("ingest", store, pattern, "--name", "gm", "--skip-bad")
    assert list(stored(store).subject) == ["sub-000", "sub-001", "sub-003"]


@pytest.mark.parametrize("axes", ["LAS", "PIR", "SLP"])
def test_the_same_grid_in_another_axis_order_is_reoriented(tmp_path, store, axes):
    pattern = save_volumes(tmp_path, range(2))
    image = nib.Nifti1Image(simulated_volume(2), AFFINE + 1e-4 * np.eye(4, k=3))
    image.as_reoriented(axcodes2ornt(axes)).to_filename(tmp_path / "sub-002_gm.nii.gz")
    brainlake.add_scans(store, pattern, name="gm")
    assert_array_equal(as_volume(stored(store)[2]), simulated_volume(2))


@pytest.mark.parametrize(("shift", "fits"), [(0.04, True), (0.06, False)])
def test_affines_may_differ_by_a_twentieth_of_a_millimetre(tmp_path, store, shift, fits):
    pattern = save_volumes(tmp_path, range(2))
    save_volume(tmp_path / "sub-002_gm.nii.gz", np.ones(SHAPE), AFFINE + shift * np.eye(4, k=3))
    report = brainlake.add_scans(store, pattern, name="gm", skip_bad=True)
    assert ("sub-002" in report.added) == fits == (not report.skipped)


def test_a_cifti_mesh_has_the_medial_wall_that_the_values_lack(cli, tmp_path, store):
    save_cifti(tmp_path / "a.dscalar.nii", np.arange(19), cifti2.ScalarAxis(["x"]), brain_models())
    ingest = "ingest", store, f"{tmp_path}/{{subject}}.dscalar.nii", "--name", "gm", "--mesh"
    for size in (8, 12):
        nib.freesurfer.write_geometry(
            tmp_path / f"rh.{size}", np.eye(size, 3), np.array([[0, 1, 2]])
        )
    assert "has 8 vertices, but the data lie on one of 12" in cli.refuses(
        *ingest, tmp_path / "rh.8"
    )
    cli(*ingest, tmp_path / "rh.12")
    assert list(space_of(stored(store)).surfaces()["right"].mesh_index) == list(range(2, 10))


def test_the_mask_is_the_union_and_later_signal_outside_it_is_reported(cli, tmp_path, store):
    pattern = f"{tmp_path}/s{{subject}}.nii"
    for number in range(3):
        values = np.zeros(SHAPE)
        values[number], values[5] = 1, np.nan
        save_volume(tmp_path / f"s{number}.nii", values)
        if number == 1:
            cli("ingest", store, pattern, "--name", "gm")
            assert set(stored(store).i.values) == {0, 1}
    said = cli("ingest", store, pattern, "--name", "gm")
    assert "2 (35)" in said and "--overwrite" in said
    cli("ingest", store, pattern, "--name", "gm", "--overwrite")
    assert set(stored(store).i.values) == {0, 1, 2}


def test_a_given_mask_is_used_and_cannot_change_in_passing(cli, tmp_path, store):
    ingest = "ingest", store, save_volumes(tmp_path, range(4)), "--name", "gm", "--mask"
    inside = simulated_volume(9) > 5
    cli(*ingest, save_volume(tmp_path / "mask.nii", inside))
    assert_array_equal(as_volume(stored(store)[1]), np.where(inside, simulated_volume(1), np.nan))
    other = save_volume(tmp_path / "other.nii", inside & (simulated_volume(8) > 5))
    assert "another mask" in cli.refuses(*ingest, other)
    cli("glm", store, "gm", "1", "--name", "r", "--mask", other)
    tested = np.isfinite(as_volume(brainlake.open(store).result("r").t))
    assert_array_equal(tested, nib.load(other).get_fdata() > 0)


def test_entities_extend_the_label_and_ids_stay_as_first_seen(cli, tmp_path, store):
    for name in ("sub-01_ses-2_run-1", "sub-01_ses-10_run-1"):
        save_volume(tmp_path / f"{name}_a_bold.nii", simulated_volume(0))
    cli("ingest", store, f"{tmp_path}/{{subject}}_ses-{{session}}_run-{{run}}_*.nii", "--name", "a")
    cli("ingest", store, f"{tmp_path}/sub-{{subject}}_{{session}}_run*.nii", "--name", "b")
    assert list(stored(store, "a").subject) == ["sub-01_ses-10_run-1", "sub-01_ses-2_run-1"]
    assert list(stored(store, "b").subject) == ["sub-01_ses-10", "sub-01_ses-2"]
    assert list(stored(store, "b").session) == ["10", "2"]
    said = cli.refuses("ingest", store, f"{tmp_path}/{{subject}}_*.nii", "--name", "c")
    assert "{session}" in said and "ses-10" in said and "ses-2" in said


def test_hemispheres_are_joined_left_first(cli, tmp_path, store):
    for name, values in {"a_rh": [4, 5], "a_lh": [1, 2, 3], "b_lh": [1, 2, 3]}.items():
        save_gifti(tmp_path / f"{name}.gii", values)
    ingest = "ingest", store, f"{tmp_path}/{{subject}}_{{hemi}}.gii", "--name", "gm"
    assert "b_lh.gii: has no right hemisphere" in cli.refuses(*ingest)
    cli(*ingest, "--skip-bad")
    data = stored(store)
    assert_array_equal(data, [[1, 2, 3, 4, 5]])
    assert list(data.hemisphere) == ["left"] * 3 + ["right"] * 2
    assert list(data.mesh_index) == [0, 1, 2, 0, 1]


def test_a_given_mesh_is_checked_and_kept(cli, tmp_path, store):
    save_gifti(tmp_path / "a_lh.gii", [1, 2, 3])
    ingest = "ingest", store, f"{tmp_path}/{{subject}}_lh.gii", "--name", "gm", "--mesh"
    nib.freesurfer.write_geometry(tmp_path / "lh.big", np.eye(4, 3), np.array([[0, 1, 2]]))
    assert "4 vertices" in cli.refuses(*ingest, tmp_path / "lh.big")
    nib.freesurfer.write_geometry(tmp_path / "lh.white", np.eye(3), np.array([[0, 1, 2]]))
    cli(*ingest[:-1])
    cli(*ingest, tmp_path / "lh.white")
    assert_array_equal(space_of(stored(store) * 2).surfaces()["left"].own_mesh.vertices, np.eye(3))


def test_cifti_is_aligned_by_structure_and_index_not_by_length(cli, tmp_path, store):
    def code(axis):
        side = np.array([100 * ("RIGHT" in name) for name in axis.name])
        return np.where(axis.surface_mask, side + axis.vertex + 1, axis.voxel @ [1e3, 1e4, 1e5])

    usual, shifted = brain_models(), brain_models(left=range(1, 9))
    axes = {"a": usual, "b": usual[16:] + usual[8:16] + usual[:8][::-1], "c": shifted}
    for name, axis in axes.items():
        save_cifti(tmp_path / f"{name}.dscalar.nii", code(axis), cifti2.ScalarAxis(["x"]), axis)
    ingest = "ingest", store, f"{tmp_path}/{{subject}}.dscalar.nii", "--name", "gm"
    assert "stored as NaN" in cli(*ingest)
    expected = np.tile(code(brain_models(left=range(9))), (3, 1))
    expected[:2, 8] = expected[2, 0] = np.nan
    assert_array_equal(stored(store), expected)

    other = cifti2.BrainModelAxis.from_surface(np.arange(19), 30, "CortexLeft")
    save_cifti(tmp_path / "d.dscalar.nii", np.ones(19), cifti2.ScalarAxis(["x"]), other)
    assert "meshes of 30" in cli.refuses(*ingest)


def test_series_of_unequal_length_are_padded(cli, tmp_path, store):
    series = [np.random.default_rng(n).normal(size=(n, 3)).astype("f4") for n in (5, 4, 9)]
    ingest = "ingest", store, f"{tmp_path}/{{subject}}.1D", "--name", "gm"
    for name, values, tr in zip("abc", series, (["--tr", 2], [], []), strict=True):
        np.savetxt(tmp_path / f"{name}.1D", values)
        cli(*ingest, *tr)
    data = stored(store)
    assert data.dims == ("subject", "time", "region")
    assert_array_equal(data.n_frames, [5, 4, 9])
    assert_array_equal(data.tr, [2, np.nan, np.nan])
    for scan, values in zip(data.values, series, strict=True):
        assert_array_equal(scan, np.vstack([values, np.full((9 - len(values), 3), np.nan)]))
    assert "3 unchanged" in cli(*ingest, "--tr", 1.5)
    assert_array_equal(stored(store).tr, 1.5)


@pytest.mark.parametrize(
    ("matrix", "edges"),
    [
        ([[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]], ["12", "13", "23"]),
        ([[5, 0.2, 0.3], [0.2, 6, 0.4], [0.3, 0.4, 7]], ["11", "12", "13", "22", "23", "33"]),
        ([[0, 0.2, 0.3], [0.5, 0, 0.4], [0.3, 0.4, 0]], ["12", "13", "21", "23", "31", "32"]),
    ],
)
def test_matrices_keep_all_that_they_say(tmp_path, store, matrix, edges):
    np.savetxt(tmp_path / "a.csv", np.eye(3), delimiter=",")
    np.savetxt(tmp_path / "b.csv", matrix, delimiter=",")
    brainlake.add_scans(store, f"{tmp_path}/{{subject}}.csv", name="gm")
    data = stored(store)
    assert list(data.region_a.values + data.region_b.values) == edges
    assert_allclose(data[1], [matrix[int(a) - 1][int(b) - 1] for a, b in edges], 1e-6)


def test_an_asymmetric_matrix_is_not_cut_to_fit_symmetric_ones(cli, tmp_path, store):
    ingest = "ingest", store, f"{tmp_path}/{{subject}}.txt", "--name", "gm"
    np.savetxt(tmp_path / "a.txt", np.ones((3, 3)))
    cli(*ingest)
    np.savetxt(tmp_path / "b.txt", np.tri(3))
    assert "b.txt: has an asymmetry" in cli.refuses(*ingest)


def test_a_dry_run_writes_nothing(cli, tmp_path, store):
    pattern = save_volumes(tmp_path, range(2))
    assert "2 scans added" in cli("ingest", store, pattern, "--name", "gm", "--dry-run")
    assert not store.exists()


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        ("{subject}_wm.nii.gz", "gm", "holds: sub-000_gm.nii.gz"),
        ("*_gm.nii.gz", "gm", "Put {subject} there"),
        ("{sub}_gm.nii.gz", "gm", "placeholders are {subject}"),
        ("sub-000_gm.nii.gz", "gm", "in quotes"),
        ("{subject}_gm.nii.gz", "time", "names a coordinate"),
        ("{subject}_gm.nii.gz", "grey matter", "cannot be a name"),
    ],
)
def test_mistakes_are_explained(cli, tmp_path, store, source, name, message):
    save_volumes(tmp_path, [0])
    assert message in cli.refuses("ingest", store, f"{tmp_path}/{source}", "--name", name)


@pytest.mark.parametrize("frames", [None, 600])
def test_a_dry_run_foretells_the_number_of_files(cli, store, tmp_path, frames):
    for n in range(70):
        np.save(tmp_path / f"sub-{n:02}.npy", np.full((frames, 3) if frames else (3, 3), n + 1.0))
    words = "ingest", store, tmp_path / "{subject}.npy", "--name", "m"
    said = cli(*words, "--dry-run")
    cli(*words)
    shards = [path for path in (store / "measures/m/m/c").rglob("*") if path.is_file()]
    assert len(shards) > 2 and f"in about {len(shards)} files" in said
