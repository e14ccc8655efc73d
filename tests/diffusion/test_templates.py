import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import brainlake
from brainlake.formats.side_files.transforms import read_displacements
from brainlake.spaces.grid import Grid
from brainlake.stats.diffusion.warps import Warp, register
from brainlake.store.attachments.metrics import read_metrics
from brainlake.store.attachments.pictures import list_pictures
from tests.support import phantoms
from tests.support.files import as_volume, save_volume

SHAPE = (30, 30, 16)
GRID = Grid.of(SHAPE, phantoms.grid_affine())
MM = phantoms.places(SHAPE, GRID.affine)
ITK_TEXT = """#Insight Transform File V1.0
#Transform 0
Transform: AffineTransform_double_3_3
Parameters: 0.98 -0.15 0.02 0.14 1.03 0.05 -0.03 0.04 0.95 3 -2 1.5
FixedParameters: 1 -4 2
"""


def test_an_itk_affine_moves_a_map_as_in_mrtrix(tmp_path, mrtrix):
    (tmp_path / "t.txt").write_text(ITK_TEXT)
    scan = Grid.of(
        (40, 30, 24), phantoms.grid_affine((40, 30, 24), (2, 3, 2), np.diag([-1, -1, 1]))
    )
    values = np.random.default_rng(0).random(scan.shape).astype(np.float32)
    save_volume(tmp_path / "scan.nii", values, scan.affine)
    save_volume(tmp_path / "template.nii", np.ones(SHAPE), GRID.affine)
    mrtrix("transformconvert", "t.txt", "itk_import", "m.txt")
    how = "-linear", "m.txt", "-template", "template.nii", "-interp", "linear", "-oversample", 1
    mrtrix("mrtransform", "scan.nii", "moved.nii", *how, "-strides", "1,2,3")
    warp = Warp(GRID, scan, read_displacements([tmp_path / "t.txt"], GRID))
    expected = nib.load(tmp_path / "moved.nii").get_fdata().ravel("F")
    np.testing.assert_allclose(
        warp.to_template([values], np.arange(GRID.size))[0], expected, atol=1e-4
    )


def test_a_warp_and_an_affine_are_chained_as_ants_lists_them(tmp_path):
    bend = np.zeros((*SHAPE, 1, 3), np.float32)
    bend[..., 0, 1] = np.sin(MM[..., 0] / 8)  # ANTs' vectors are in LPS: this is backwards
    image = nib.Nifti1Image(bend, GRID.affine)
    image.header.set_intent("vector")
    image.to_filename(tmp_path / "1Warp.nii.gz")
    scaling = sitk.AffineTransform([2, 0, 0, 0, 3, 0, 0, 0, 1], [5, 0, 1])
    sitk.WriteTransform(scaling, str(tmp_path / "0GenericAffine.mat"))
    found = read_displacements([tmp_path / "1Warp.nii.gz", tmp_path / "0GenericAffine.mat"], GRID)
    expected = (MM - bend[..., 0, :]) * [2, 3, 1] + [-5, 0, 1]
    np.testing.assert_allclose(MM + found, expected, atol=1e-4)


def test_voxels_outside_a_scans_mask_are_nan_and_do_not_dilute_its_edge():
    values = np.where(MM[..., 0] < 0, 0.7, np.nan)
    warp = Warp(GRID, GRID, np.full((*SHAPE, 3), 0.6))
    (found,) = warp.to_template([values], np.arange(GRID.size))
    np.testing.assert_allclose(found[np.isfinite(found)], 0.7)
    assert np.isnan(found.reshape(SHAPE, order="F")[15:]).all() and np.isfinite(found).mean() > 0.45


def bent(mm):
    moved = (mm - [30, 0, 0]) * [1.05, 0.95, 1] + [2, -1.5, 1]
    moved[..., 1] += 2 * np.sin((mm[..., 0] - 30) / 8)
    return moved


@pytest.mark.slow
def test_registration_finds_a_known_deformation_and_syn_does_better_than_affine():
    affine = phantoms.grid_affine((34, 32, 18), axes=np.diag([-1, 1, 1]))
    affine[0, 3] += 30
    scan, fixed = Grid.of((34, 32, 18), affine), phantoms.true_fa(MM)
    in_scan = bent(phantoms.places(scan.shape, affine))
    errors = []
    for nonlinear in (False, True):
        warp = register(phantoms.true_fa(in_scan), scan, fixed, GRID, nonlinear)
        errors.append(
            np.linalg.norm(bent(MM + warp.displacements) - MM, axis=-1)[fixed > 0.3].mean()
        )
    assert errors[1] < 1 < errors[0] < 2  # mm, where a voxel has 2


def test_an_atlas_comes_back_through_a_warp_without_its_inverse():
    fine = Grid.of((60, 60, 32), phantoms.grid_affine((60, 60, 32), (1.1, 1.1, 1.1)))
    labels = phantoms.anatomy(phantoms.places(fine.shape, fine.affine))[0]
    forward = MM * [1.1, 1, 1] + np.sin(MM[..., :1] / 8) * [0, 3, 0]
    back = MM / [1.1, 1, 1] - np.sin(MM[..., :1] / 8.8) * [0, 3, 0]
    found = Warp(GRID, GRID, forward - MM).labels_to_scan(labels, fine, np.arange(GRID.size))
    ijk = np.rint(nib.affines.apply_affine(np.linalg.inv(fine.affine), back)).astype(int)
    expected = labels[tuple(np.moveaxis(ijk.clip(0, [59, 59, 31]), -1, 0))].ravel("F")
    assert (found != expected).sum() < 0.05 * (expected > 0).sum()


@pytest.fixture
def qsiprep(tmp_path):
    """Stored in LPS, shifted against the template, and with b-vectors that are not FSL's."""
    folder, shift = tmp_path / "qsiprep", np.array([4.0, -6, 2])
    affine = phantoms.grid_affine(axes=np.diag([-1, -1, 1]))
    affine[:3, 3] += shift
    b, vectors = phantoms.scheme()
    for session, anat in (("ses-1", "sub-01"), ("ses-2", "sub-01/ses-2")):
        stem = folder / f"sub-01/{session}/dwi/sub-01_{session}_acq-fast_space-ACPC_desc-preproc"
        image = phantoms.save_phantom(stem, affine=affine, to_phantom=lambda mm, s=shift: mm - s)
        shutil.move(f"{stem}_mask.nii", f"{stem}_mask.nii".replace("preproc", "brain"))
        np.savetxt(image.with_suffix(".bvec"), (vectors * [-1, -1, 1]).T)
        np.savetxt(image.with_suffix(".b"), np.column_stack([vectors, b]))
        field = sitk.Image(4, 4, 4, sitk.sitkVectorFloat64)
        parts = [
            sitk.TranslationTransform(3, shift * [-1, -1, 1]),
            sitk.DisplacementFieldTransform(field),
        ]
        name = f"{anat.replace('/', '_')}_from-ACPC_to-MNI152NLin2009cAsym_mode-image_xfm.h5"
        (folder / anat / "anat").mkdir()
        sitk.WriteTransform(sitk.CompositeTransform(parts), str(folder / anat / "anat" / name))
        shift[2] += 2
        affine[2, 3] += 2
    return folder


def test_qsipreps_files_are_found_and_its_own_transforms_and_table_used(cli, qsiprep, store):
    truth = phantoms.true_fa(MM)
    template = save_volume(qsiprep.parent / "fa.nii", truth, GRID.affine)
    said = cli("dwi", store, qsiprep, "--template", template)
    fa = brainlake.open(store).measure("dwi_fa")
    assert list(fa["subject"].values) == ["sub-01_ses-1_acq-fast", "sub-01_ses-2_acq-fast"]
    for scan in fa:
        np.testing.assert_allclose(as_volume(scan, SHAPE)[truth > 0.7], 0.8, atol=0.06)
    metrics = read_metrics(store)["dwi_qc"]
    assert "flipped" not in said and metrics["bvecs_flipped"].tolist() == [0, 0]
    assert (metrics["template_r"] > 0.99).all() and (metrics["template_coverage"] == 1).all()
    assert set(list_pictures(store)["name"]) == {"colour_fa", "registration"}
    next(qsiprep.glob("*/ses-1/dwi/*.b")).unlink()
    assert "needs QSIPrep's" in cli.refuses("dwi", store, qsiprep, "--template", template)


@pytest.mark.slow
def test_qsiprep_needs_no_option_at_all(cli, qsiprep, store):
    assert "97x115x97 voxels" in cli("dwi", store, qsiprep, "--participant-label", "01")
    fa = brainlake.open(store).measure("dwi_fa")[0]
    # The centre of the west-east bundle, at (-12.5, -0.5, -6.5) mm.
    assert as_volume(fa, (97, 115, 97))[42, 66, 36] == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "need a --template"),
        (["--template", "mni152"], "no FA to register to"),
        (["--template", "absent.nii"], "absent.nii does not exist"),
        (["--template", "mni152", "--transform", "flirt.mat"], "not a transform of ANTs or ITK"),
        (["--template", "mni152", "--transform", "sub-01_dwi.nii"], "not a transform of ANTs"),
        (["--template", "mni152", "--transform", "{subject}.h5"], "has no transform at"),
        (["--template", "mni152", "--transform", "broken.txt"], "broken.txt cannot be read"),
        (["--template", "mni152", "--transform", "far.txt"], "wholly outside the template"),
        (["--transform", "far.txt", "--register", "syn"], "not both"),
        (["--template", "mni152", "--register", "none", "--atlas", "glasser"], "needs voxels"),
    ],
)
def test_mistakes_are_explained(cli, tmp_path, store, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    phantoms.save_phantom(tmp_path / "sub-01", (8, 8, 8))
    np.savetxt("flirt.mat", np.eye(4))
    (tmp_path / "far.txt").write_text(ITK_TEXT.replace("3 -2 1.5", "900 0 0"))
    (tmp_path / "broken.txt").write_text(ITK_TEXT.replace("AffineT", "OddT"))
    assert message in cli.refuses("dwi", store, "{subject}_dwi.nii", *flags)


@pytest.mark.slow
def test_prep_hands_qsipreps_output_to_dwi(cli, qsiprep, store, tmp_path, monkeypatch):
    """The program is a stand-in that does nothing: the output is there already."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bids/sub-01").mkdir(parents=True)
    (program := tmp_path / "bids/qsiprep").symlink_to(shutil.which("true"))
    cli("prep", store, "bids", qsiprep, "--app", program, "--app-args", "--output-resolution", 2)
    assert brainlake.open(store).measure("dwi_fa").sizes["subject"] == 2
