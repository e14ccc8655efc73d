"""What the NIfTI, GIFTI, CIFTI and FreeSurfer formats allow, beyond what most files use."""

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2, gifti
from numpy.testing import assert_allclose, assert_array_equal

from brainlake.errors import FormatError
from brainlake.formats.atlases import read_atlas
from brainlake.formats.image import ReadOptions
from brainlake.formats.images.volume import NO_ORIENTATION
from brainlake.formats.registry import open_image
from brainlake.formats.text.tables import read_table
from tests.support.files import AFFINE, SHAPE, brain_models, save_cifti
from tests.support.trees import put

SERIES = np.random.default_rng(0).integers(1, 99, (*SHAPE, 3)).astype(np.int16)
MIRRORED = AFFINE @ np.diag([-1, 1, 1, 1])


def save_nifti(path, values=SERIES, qform=MIRRORED, **fields):
    """The fields go in as they are, without the repairs that nibabel makes on saving."""
    header = nib.Nifti1Header()
    header.set_data_shape(values.shape)
    header.set_data_dtype(values.dtype)
    header.set_qform(qform, 1)
    header.set_sform(MIRRORED, 2)
    for name, value in ({"vox_offset": 352} | fields).items():
        header[name] = value
    return put(path, header.binaryblock + bytes(4) + values.tobytes("F"))


@pytest.mark.parametrize(
    "fields",
    [
        {"xyzt_units": 0xC2},
        {"sform_code": 0},
        {"sform_code": 0, "pixdim": [-1, -2, 2, 2.5, 1, 1, 1, 1]},
        {"sform_code": 0, "pixdim": [0, 2, 0, 2.5, 1, 1, 1, 1]},
        {"sform_code": 77, "srow_x": [9, 9, 9, 9]},
        {"sform_code": 0, "qform_code": 0},
        {"scl_slope": 0.5, "scl_inter": -3},
        {"scl_slope": 0, "scl_inter": 7},
    ],
    ids=str,
)
def test_careless_headers_read_as_in_nibabel(tmp_path, fields):
    path = save_nifti(tmp_path / "a.nii", **fields)
    image, expected = open_image(path), nib.load(path)
    assert_allclose(image.space.grid.affine, expected.affine)
    assert_array_equal(image.values(), expected.get_fdata().reshape(-1, 3, order="F").T)


def test_doubts_about_left_and_right_are_told(tmp_path):
    assert not open_image(save_nifti(tmp_path / "a.nii")).notes
    image = open_image(save_nifti(tmp_path / "a.nii", qform=AFFINE))
    assert_array_equal(image.space.grid.affine, MIRRORED)
    assert "sform and qform disagree" in image.notes[0]
    raw = nib.MGHImage(SERIES, AFFINE).to_bytes()
    unoriented = put(tmp_path / "a.mgh", raw[:28] + bytes(2) + raw[30:])
    assert open_image(unoriented).notes == (NO_ORIENTATION,)


@pytest.mark.parametrize(("step", "units"), [(2000, 8), (2, 16), (-2, 8)])
def test_a_tr_in_the_wrong_unit_is_not_used(tmp_path, step, units):
    pixdim = [-1, 2, 2, 2.5, step, 1, 1, 1]
    image = open_image(save_nifti(tmp_path / "a.nii", pixdim=pixdim, xyzt_units=units))
    assert image.tr is None and "--tr" in image.notes[0]


def test_cifti_steps_have_an_exponent(tmp_path):
    path = tmp_path / "a.nii"
    save_cifti(path, np.ones((2, 19)), cifti2.SeriesAxis(0, 7, 2), brain_models())
    raw = path.read_bytes().replace(b'"0" SeriesStart="0"', b'"-1" SeriesStart=""')
    assert open_image(put(path, raw)).tr == 0.7


def test_afni_keeps_maps_on_the_fifth_axis_and_others_vectors(tmp_path):
    bucket = SERIES[:, :, :, None]
    with pytest.raises(FormatError, match=r"3 maps .* --map"):
        open_image(save_nifti(tmp_path / "a.nii", bucket))
    image = open_image(tmp_path / "a.nii", ReadOptions(map="2"))
    assert_array_equal(image.values()[0], SERIES[..., 1].ravel("F"))
    with pytest.raises(FormatError, match="vectors"):
        open_image(save_nifti(tmp_path / "a.nii", bucket, intent_code=1007), ReadOptions(map="2"))


def test_gifti_node_indices_and_colours_are_no_frames(tmp_path):
    def read(*arrays):
        darrays = [gifti.GiftiDataArray(values, intent) for values, intent in arrays]
        gifti.GiftiImage(darrays=darrays).to_filename(tmp_path / "lh.gii")
        return open_image(tmp_path / "lh.gii")

    values = np.float32([0.5, 1.5, 2.5]), "shape"
    assert read((np.int32([2, 0, 1]), "node index"), values).values().tolist() == [[1.5, 2.5, 0.5]]
    with pytest.raises(FormatError, match="only some vertices"):
        read((np.int32([0, 1, 5]), "node index"), values)
    with pytest.raises(FormatError, match="colours"):
        read((np.ones((5, 3), "f4"), "rgb vector"))


@pytest.mark.parametrize("numbers", [(0, 1, 2), (0, 1007, 1003), None], ids=str)
def test_annotations_keep_their_names_whatever_their_numbers(tmp_path, numbers):
    def integers(*values):
        return np.array(values, ">i4").tobytes()

    raw = integers(4, 0, 30, 1, 20, 2, 25, 3, 10, 1)
    raw += integers(-2, 1008, 2) + b"x\0" + integers(3) if numbers else integers(3, 2) + b"x\0"
    for row, name in enumerate((b"a\0", b"b\0", b"c\0")):
        raw += (
            integers(*(numbers or ())[row : row + 1], 2) + name + integers(10 + 10 * row, 0, 0, 0)
        )
    atlas = read_atlas("mine", [put(tmp_path / "lh.annot", raw)])
    assert [("", *atlas.names)[key] for key in atlas.labels] == ["c", "b", "", "a"]


def test_a_table_that_lacks_names_is_not_shifted_in_silence(tmp_path):
    with pytest.raises(FormatError, match="starts with the row of sub-01"):
        read_table(put(tmp_path / "t.csv", "sub-01,2.5,F\nsub-02,2.6,M\nsub-03,2.4,F\n"))
    table = read_table(put(tmp_path / "t.csv", "id,age\na,20,F\nb,30,M\n"))
    assert "one cell more than the header" in table.notes[0]
