import nibabel as nib
import numpy as np
import pytest
from dipy.core.sphere import HemiSphere
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, response_from_mask_ssst
from dipy.reconst.dti import TensorModel
from scipy.spatial.transform import Rotation

import brainlake
from brainlake.errors import BrainlakeError
from brainlake.formats.side_files.gradients import read_gradients, voxel_axes
from brainlake.pipeline.diffusion.job import add_diffusion
from brainlake.spaces.grid import Grid
from brainlake.stats.diffusion.orientations import fibre_orientations, generalised_fa
from brainlake.stats.diffusion.shells import choose_shells
from brainlake.stats.diffusion.tensors import fit_tensors
from tests.support import phantoms
from tests.support.files import as_volume, save_volume

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")


@pytest.fixture
def real(tmp_path):
    """DIPY's 10 x 10 x 10 voxels of a real scan, with a table that MRtrix reads too."""
    image = nib.load(phantoms.real_file("small_64D.nii"))
    values = image.get_fdata()
    save_volume(tmp_path / "sub-01_dwi.nii", values, image.affine)
    # MRtrix replaces a zero by a small value, where we leave it out.
    save_volume(tmp_path / "sub-01_mask.nii", (values > 0).all(axis=3), image.affine)
    for suffix in ("bval", "bvec"):
        table = np.nan_to_num(np.loadtxt(phantoms.real_file(f"small_64D.{suffix}")))
        np.savetxt(tmp_path / f"sub-01_dwi.{suffix}", np.atleast_2d(table.T))
    return tmp_path


def all_positive(path):
    return (nib.load(path).get_fdata() > 0).all(axis=3)


def test_stored_maps_of_a_real_scan_are_mrtrixs(real, store, mrtrix):
    mask = real / "sub-01_mask.nii"
    add_diffusion(store, real / "{subject}_dwi.nii", template=mask, register="none")
    mrtrix(
        "dwi2tensor", "sub-01_dwi.nii", "t.mif", "-fslgrad", "sub-01_dwi.bvec", "sub-01_dwi.bval"
    )
    maps = [word for kind in ("fa", "adc", "ad", "rd") for word in (f"-{kind}", f"{kind}.nii")]
    mrtrix("tensor2metric", "t.mif", *maps, "-value", "all.nii", "-num", "1,2,3")
    # MRtrix keeps negative eigenvalues, which we raise to 0.
    valid = all_positive(real / "all.nii") & (nib.load(mask).get_fdata() > 0)
    assert valid.sum() > 900
    for ours, theirs in {"fa": "fa", "md": "adc", "ad": "ad", "rd": "rd"}.items():
        found = as_volume(brainlake.open(store).measure(f"dwi_{ours}")[0], valid.shape)
        expected = nib.load(real / f"{theirs}.nii").get_fdata()
        np.testing.assert_allclose(found[valid], expected[valid], rtol=1e-4)
    assert float(brainlake.open(store).measure("dwi_fa").max()) <= 1


@pytest.mark.parametrize("mirror", [1, -1])
def test_directions_in_ras_are_mrtrixs_for_either_table(real, mrtrix, mirror):
    values = nib.load(real / "sub-01_dwi.nii").get_fdata()
    axes = Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix() * [mirror, 1, 1]
    grid = Grid.of(values.shape[:3], phantoms.grid_affine(values.shape[:3], (2, 2, 3), axes))
    save_volume(real / "o.nii", values, grid.affine)
    fsl = real / "sub-01_dwi.bval", real / "sub-01_dwi.bvec"
    mrtrix("mrconvert", "o.nii", "o.mif", "-fslgrad", *fsl[::-1], "-export_grad_mrtrix", "o.b")
    mrtrix("dwi2tensor", "o.mif", "t.mif")
    mrtrix("tensor2metric", "t.mif", "-vector", "v.nii", "-modulate", "none")
    mrtrix("tensor2metric", "t.mif", "-value", "all.nii", "-num", "1,2,3")
    expected = nib.load(real / "v.nii").get_fdata()
    positive = all_positive(real / "o.nii") & all_positive(real / "all.nii")
    for files in (fsl, (real / "o.b",)):
        shell, _ = choose_shells(*read_gradients(files, grid, 65, 100), None)
        found = fit_tensors(values[positive].T, shell).direction @ voxel_axes(grid).T
        assert np.abs((found * expected[positive]).sum(axis=1)).min() > 0.9999


def signal_of(b, vectors, eigenvalues):
    turn = Rotation.from_rotvec([1, 2, 3]).as_matrix()
    return 500 * np.exp(-b * ((vectors @ turn) ** 2 @ eigenvalues))[:, None]


def test_the_lowest_shell_gives_the_tensor_and_the_highest_rich_one_the_odf():
    b, vectors = phantoms.scheme([(300, 3), (1000, 12), (2000, 30), (3000, 30), (5000, 10)])
    b[b > 0] += np.resize([-20, 0, 20], (b > 0).sum())
    tensor, odf = choose_shells(b, vectors, None)
    assert (round(tensor.b_value), round(odf.b_value)) == (1000, 3000)
    assert round(choose_shells(b, vectors, 2000)[0].b_value) == 2000
    truth = np.array([1.5e-3, 0.5e-3, 0.2e-3])
    signal = signal_of(b, vectors, truth) + 30 * (b > 1500)[:, None]
    found = fit_tensors(signal[tensor.volumes], tensor)
    np.testing.assert_allclose(found.eigenvalues[0], truth, rtol=1e-8)
    dipy = TensorModel(tensor.table()).fit(signal[tensor.volumes].T)
    np.testing.assert_allclose(found.maps()["fa"], dipy.fa, rtol=1e-8)
    with pytest.raises(BrainlakeError, match="no usable shell at --shell 1500"):
        choose_shells(b, vectors, 1500)


def test_missing_values_are_left_out_and_too_few_give_nan():
    b, vectors = phantoms.scheme()
    shell, truth = choose_shells(b, vectors, None)[0], np.array([1.5e-3, 0.5e-3, 0.2e-3])
    signal = np.repeat(signal_of(b, vectors, truth), 4, axis=1)
    signal[[5, 9, 11], 0] = 0, -3, np.nan
    signal[7:, 1] = signal[:, 2] = signal[:2, 3] = 0
    found = fit_tensors(signal, shell)
    np.testing.assert_allclose(found.eigenvalues[0], truth, rtol=1e-8)
    assert all(np.isnan(values[1:]).all() for values in found.maps().values())


def test_gfa_is_that_of_the_funk_radon_transform_done_by_hand():
    b, vectors = phantoms.scheme([(1000, 200)])
    truth, shell = np.array([1.7e-3, 0.3e-3, 0.3e-3]), choose_shells(b, vectors, None)[0]
    normals = HemiSphere(xyz=phantoms.scheme([(1, 1500)])[1][2:]).vertices
    first = np.cross(normals, [0.3, 0.5, 0.8])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    circle = (
        np.cos(a) * first + np.sin(a) * np.cross(normals, first) for a in np.arange(60) * np.pi / 60
    )
    odf = sum(signal_of(1000, points, truth) for points in circle)
    found = generalised_fa(
        np.hstack([signal_of(b, vectors, e) for e in (truth, [1e-3] * 3)]), shell
    )
    np.testing.assert_allclose(found, [odf.std() / np.sqrt((odf**2).mean()), 0], 0.03, 1e-4)


def test_fibre_orientations_are_those_of_dipys_model():
    b, vectors = phantoms.scheme([(2000, 50)])
    shell, random = choose_shells(b, vectors, None)[0], np.random.default_rng(0)
    signal = signal_of(b, vectors, [1.7e-3, 0.3e-3, 0.3e-3]) + random.uniform(0, 20, (len(b), 10))
    response, _ = response_from_mask_ssst(shell.table(), signal.T[-1:], np.ones(1))
    expected = ConstrainedSphericalDeconvModel(shell.table(), response).fit(signal.T).shm_coeff
    found = fibre_orientations(signal, shell, np.linspace(0.5, 0.8, 10))
    np.testing.assert_allclose(found, expected, atol=1e-9)
