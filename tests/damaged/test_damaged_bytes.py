"""A changed byte or field of a binary file gives a named error, or the values that it left."""

import gzip
import io
import re
import zipfile

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel import cifti2
from numpy.testing import assert_array_equal
from scipy.io import savemat

from brainlake.formats.atlases import read_atlas
from brainlake.formats.faults import explained
from brainlake.formats.registry import open_image, read_mesh
from tests.support.damage import attempt, byte_edits, thorough
from tests.support.files import AFFINE, brain_models, save_cifti, save_gifti
from tests.support.trees import put, save_dfs

VALUES = np.random.default_rng(0).uniform(1, 4, 24).astype(np.float32)
VOLUME = VALUES.reshape(2, 3, 4, order="F")
TRIANGLES = np.arange(6)[:, None] + np.arange(3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    save_dfs(folder / "little.dfs", VALUES)
    save_dfs(folder / "big.dfs", VALUES, ">")
    nib.freesurfer.write_morph_data(folder / "lh.thickness", VALUES)
    nib.freesurfer.write_geometry(folder / "lh.white", VALUES.reshape(8, 3), TRIANGLES, "made")
    colours = np.array([[9, 1, 1, 0], [1, 9, 1, 0], [1, 1, 9, 0]])
    nib.freesurfer.write_annot(folder / "lh.annot", np.arange(9) % 3, colours, list("abc"))
    nib.Nifti1Image(VOLUME, AFFINE).to_filename(folder / "one.nii")
    nib.Nifti2Image(VOLUME, AFFINE).to_filename(folder / "two.nii")
    nib.MGHImage(VOLUME, AFFINE).to_filename(folder / "a.mgh")
    np.save(folder / "a.npy", VALUES)
    put(folder / "a.nii.gz", gzip.compress((folder / "one.nii").read_bytes(), mtime=0))
    save_gifti(folder / "a.gii", VALUES)
    savemat(folder / "a.mat", {"a": VALUES}, do_compression=True)
    put(folder / "a.mat", b"MATLAB 5.0".ljust(116) + (folder / "a.mat").read_bytes()[116:])
    weights = io.StringIO()
    np.savetxt(weights, VALUES[:16].reshape(4, 4))
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.writestr(zipfile.ZipInfo("weights.txt"), weights.getvalue(), zipfile.ZIP_DEFLATED)
    frames = cifti2.SeriesAxis(0, 0.72, 2)
    save_cifti(folder / "a.dtseries.nii", [VALUES[:19], VALUES[5:]], frames, brain_models())
    return folder


def save_damaged(data, clean, header=None):
    edit = data.draw(byte_edits(clean.read_bytes(), header))
    return edit, put(clean.parent / "damaged" / clean.name, edit.damaged)


@explained()
def values_of(path):
    image = open_image(path)
    values = image.values()
    assert values.shape == (image.n_frames, image.space.size)
    return values


# The length of the header, and the fields of it that say how to decode the values. Nothing
# tells another type, scale or offset in those from the true one.
PLAIN = {
    "little.dfs": (60, []),
    "big.dfs": (60, []),
    "lh.thickness": (15, []),
    "one.nii": (352, [(70, 72), (108, 120)]),
    "two.nii": (544, [(12, 14), (168, 192)]),
    "a.mgh": (90, [(20, 24)]),
    "a.npy": (128, [(8, 10), (21, 24)]),
}


@pytest.mark.parametrize("name", PLAIN)
@thorough
@given(data=st.data())
def test_files_of_a_header_and_values(folder, name, data):
    header, decoding = PLAIN[name]
    edit, path = save_damaged(data, folder / name, header)
    found = attempt(values_of, path)
    if found is None or any(edit.overlaps(*field) for field in decoding):
        return
    clean = (folder / name).read_bytes()
    start = max(clean.find(VALUES.astype(dtype).tobytes()) for dtype in ("<f4", ">f4"))
    # A header that declares fewer values is caught later, as another grid or mesh.
    for n, value in enumerate(found.ravel()[: len(VALUES)]):
        assert value == VALUES[n] or edit.overlaps(start + 4 * n, start + 4 * n + 4)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mat", "a.zip", "a.gii"])
@thorough
@given(data=st.data())
def test_files_with_checksums_are_never_misread(folder, name, data):
    found = attempt(values_of, save_damaged(data, folder / name)[1])
    if found is not None:
        assert_array_equal(found, values_of(folder / name))


@thorough
@given(data=st.data())
def test_cifti_headers(folder, data):
    clean = folder / "a.dtseries.nii"
    edit, path = save_damaged(data, clean, 552)
    found = attempt(values_of, path)
    undetectable = [*PLAIN["two.nii"][1], (clean.stat().st_size - 2 * 19 * 4, np.inf)]
    if found is not None and not any(edit.overlaps(*field) for field in undetectable):
        assert_array_equal(found, values_of(clean))


@thorough
@given(data=st.data())
def test_numbers_in_cifti_xml(folder, data):
    raw = (folder / "a.dtseries.nii").read_bytes()
    header = nib.Nifti2Header(raw[:540])
    pieces = re.split(rb'(?<==")([\d.,-]+)', raw[552 : header.get_data_offset()].rstrip(b"\0"))
    values = raw[header.get_data_offset() :]
    for _ in range(data.draw(st.integers(1, 2))):
        number = data.draw(st.sampled_from([b"0", b"-1", b"7", b"999999999", b"1e999", b""]))
        pieces[data.draw(st.sampled_from(range(1, len(pieces), 2)))] = number
    xml = b"".join(pieces)
    header.set_data_offset(552 + len(xml))
    extension = np.int32([1, 8 + len(xml), 32]).tobytes() + xml
    path = put(folder / "xml.nii", header.binaryblock + extension + values)
    if (found := attempt(values_of, path)) is not None:
        assert_array_equal(found, values_of(folder / "a.dtseries.nii"))
        assert 0 < (open_image(path).tr or 1) < np.inf


@pytest.mark.parametrize(("name", "header"), [("lh.white", 17), ("little.dfs", 60)])
@thorough
@given(data=st.data())
def test_meshes(folder, name, header, data):
    edit, path = save_damaged(data, folder / name, header)
    if (found := attempt(read_mesh, path)) and edit.stop <= header:
        clean = read_mesh(folder / name)[0]
        assert_array_equal(found[0].vertices, clean.vertices)
        assert_array_equal(found[0].triangles, clean.triangles[: len(found[0].triangles)])


@thorough
@given(data=st.data())
def test_annotations(folder, data):
    edit, path = save_damaged(data, folder / "lh.annot")
    attempt(values_of, path)
    atlas = attempt(read_atlas, "a", [path])
    if atlas and edit.stop <= 4 + 8 * 9:
        names = [("", *atlas.names)[key] for key in atlas.labels]
        for vertex, name in enumerate("abc" * 3):
            assert names[vertex] == name or edit.overlaps(4 + 8 * vertex, 12 + 8 * vertex)
