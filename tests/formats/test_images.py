import gzip

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose, assert_array_equal

from brainlake.errors import FormatError
from brainlake.formats.image import ReadOptions
from brainlake.formats.registry import open_image
from tests.support.files import AFFINE, SHAPE, brain_models, save_cifti, save_volume

SERIES = np.random.default_rng(0).normal(100, 20, (*SHAPE, 4)).astype(np.float32)


@pytest.mark.parametrize("frames", [1, 4])
@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<i2"])
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (nib.Nifti1Image, "a.nii"),
        (nib.Nifti1Image, "a.nii.gz"),
        (nib.Nifti2Image, "a.nii"),
        (nib.Nifti1Pair, "a.img"),
        (nib.Spm2AnalyzeImage, "a.hdr"),
        (nib.MGHImage, "a.mgh"),
        (nib.MGHImage, "a.mgz"),
    ],
)
def test_volumes_read_as_nibabel_reads_them(tmp_path, kind, name, dtype, frames):
    header = None if kind is nib.MGHImage else kind.header_class(endianness=dtype[0])
    written = kind(SERIES[..., :frames].squeeze(), AFFINE, header)
    written.set_data_dtype(np.dtype(dtype[1:]))
    written.to_filename(tmp_path / name)
    image, expected = open_image(tmp_path / name), nib.load(tmp_path / name)
    assert_allclose(image.values(), expected.get_fdata().reshape(-1, frames, order="F").T, 1e-6)
    assert_allclose(image.space.grid.affine, expected.affine)
    assert image.is_series == (frames > 1)


def test_tr_is_converted_to_seconds(tmp_path):
    image = nib.Nifti1Image(SERIES, AFFINE)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 720
    image.to_filename(tmp_path / "a.nii")
    mgh = nib.MGHImage(SERIES, AFFINE)
    mgh.header["tr"] = 720
    mgh.to_filename(tmp_path / "a.mgz")
    assert open_image(tmp_path / "a.nii").tr == open_image(tmp_path / "a.mgz").tr == 0.72
    assert open_image(save_volume(tmp_path / "none.nii", SERIES)).tr is None


def test_parcellated_cifti_keeps_its_names(tmp_path):
    models = brain_models()
    parcels = cifti2.ParcelsAxis.from_brain_models([("V1", models[:4]), ("A1", models[4:9])])
    values = np.arange(6.0).reshape(3, 2)
    series = open_image(
        save_cifti(tmp_path / "a.ptseries.nii", values, cifti2.SeriesAxis(0, 0.8, 3), parcels)
    )
    assert (series.space.names, series.tr) == (("V1", "A1"), 0.8)
    assert_array_equal(series.values(), values)
    matrix = open_image(save_cifti(tmp_path / "a.pconn.nii", values[:2], parcels, parcels))
    assert_array_equal(matrix.values(), [[0, 1, 2, 3]])
    path = save_cifti(tmp_path / "a.pscalar.nii", values, cifti2.ScalarAxis(list("xyz")), parcels)
    assert_array_equal(open_image(path, ReadOptions(map="y")).values(), values[1:2])
    with pytest.raises(FormatError, match=r"3 maps \(x, y, z\)"):
        open_image(path)


@pytest.mark.parametrize(
    ("text", "layout", "names", "values"),
    [
        ("#1\t#2\n1.5\t2\n3\t4\n5\tNA\n", None, ("1", "2"), [[1.5, 2], [3, 4], [5, np.nan]]),
        ("# saved by a script\n1 2\n3 4\n5 6\n", None, ("1", "2"), [[1, 2], [3, 4], [5, 6]]),
        ("a;b\n1,5;2\n3;4\n5;6\n", None, ("a", "b"), [[1.5, 2], [3, 4], [5, 6]]),
        (",a,b\n0,7,2\n1,3,4\n2,5,6\n", None, ("a", "b"), [[7, 2], [3, 4], [5, 6]]),
        ("7,2,3\n4,5,6\n", "region-by-time", ("1", "2"), [[7, 4], [2, 5], [3, 6]]),
        ("a 7 2 3\nb 4 5 6\n", None, ("a", "b"), [[7, 4], [2, 5], [3, 6]]),
        ("a b c\n7 2 3\n", None, ("a", "b", "c"), [[7, 2, 3]]),
        ("Node\ta\tb\nb\t3\t4\na\t1\t2\n", None, ("a", "b"), [[1, 2, 3, 4]]),
    ],
)
def test_text_is_read_in_its_layout(tmp_path, text, layout, names, values):
    (tmp_path / "a.txt").write_text(text)
    image = open_image(tmp_path / "a.txt", ReadOptions(layout=layout))
    assert getattr(image.space, "regions", image.space).names == names
    assert_array_equal(image.values(), values)


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("a.nii", b"", "is empty"),
        ("a.nii.gz", b"<html>Not found</html>", "no NIfTI"),
        ("a.nii.gz", gzip.compress(nib.Nifti1Image(SERIES, AFFINE).to_bytes())[:900], "cut short"),
        ("a.nii", nib.Nifti1Image(SERIES, AFFINE).to_bytes()[:900], "cut short"),
        ("a.mgz", b"1234", "no MGH"),
        ("a.gii", b"<GIFTI", "cannot be read"),
        ("a.txt", b"1 2\n3 4\n5\n", "on line 3"),
        ("a.txt", b"7 2 3\n3 x 4\n", "'x' on line 2"),
        ("a.txt", b"a b\n3.5 1.2x\n3 4\n5 6\n", "'1.2x' on line 2"),
        ("a.npy", b"\x93NUMPY\2\0\xff\xff\xff\x7f{}", "cut short"),
        ("a.png", b"x", "no known type"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_refused_with_a_reason(tmp_path, name, content, reason):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FormatError, match=reason):
        open_image(tmp_path / name)


def test_a_huge_declared_size_is_refused_before_allocating(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((30_000, 30_000, 30_000))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(100))
    with pytest.raises(FormatError, match="past the limit"):
        open_image(tmp_path / "a.nii")


def test_a_structure_of_both_vertices_and_voxels_is_refused_as_such(tmp_path):
    axis, path = cifti2.BrainModelAxis, tmp_path / "a.dscalar.nii"
    models = axis.from_surface(np.arange(3), 3, "CortexLeft")
    models += axis.from_mask(np.ones((1, 1, 2)), "ThalamusLeft", np.eye(4))
    cifti2.Cifti2Image(np.ones((1, 5), "f4"), (cifti2.ScalarAxis(["a"]), models)).to_filename(path)
    raw = path.read_bytes().replace(b'THALAMUS_LEFT"', b'CORTEX_LEFT"  ')
    path.write_bytes(raw[:504] + np.int32(3006).tobytes() + raw[508:])
    with pytest.raises(FormatError, match="both as a surface and as voxels"):
        open_image(path)
