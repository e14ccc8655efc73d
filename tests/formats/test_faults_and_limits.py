"""Cut, empty, mislabelled and oversized files are refused by name."""

import bz2
import gzip
import io
import struct
import zipfile

import nibabel as nib
import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.sparse import csc_array

from brainlake.errors import FormatError
from brainlake.formats.arrays import tvb_zip
from brainlake.formats.image import ReadOptions
from brainlake.formats.images.stacks import read_frame
from brainlake.formats.registry import open_image
from brainlake.formats.side_files.sidecars import repetition_time
from brainlake.formats.text import cells
from brainlake.formats.text.tables import read_table
from tests.support.trees import put, save_dfs, save_matlab

VALUES = np.random.default_rng(0).normal(size=50).astype(np.float32)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return buffer.getvalue()


WRITERS = {
    "a.dfs": lambda path: save_dfs(path, VALUES),
    "big-endian.dfs": lambda path: save_dfs(path, VALUES, ">"),
    "a.mat": lambda path: save_matlab(path, x=VALUES, tr=2.0),
    "v73.mat": lambda path: save_matlab(path, hdf5=True, x=VALUES[:, None]),
    "a.npy": lambda path: np.save(path, VALUES),
    "lh.thickness": lambda path: nib.freesurfer.write_morph_data(path, VALUES),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_whole_file_is_read_and_any_part_of_it_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    np.testing.assert_array_equal(open_image(path).values(), [VALUES])
    whole = path.read_bytes()
    for content in (b"", whole[:7], whole[: len(whole) // 3], b"<html>Not found</html>" * 20):
        path.write_bytes(content)
        with pytest.raises(FormatError, match=r"empty|cut short|no \w+ header|no known|truncated"):
            open_image(path)


def test_matlab_version_4_and_sparse_matrices(tmp_path):
    savemat(tmp_path / "old.mat", {"x": np.eye(3)}, format="4")
    savemat(tmp_path / "sparse.mat", {"x": csc_array(np.eye(3))})
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(open_image(path).values(), [np.eye(3).ravel()])


def test_declared_sizes_are_refused_before_anything_is_allocated(tmp_path):
    dfs = bytearray(save_dfs(tmp_path / "a.dfs", VALUES).read_bytes())
    dfs[28:32] = struct.pack("<i", 2**31 - 1)
    npy = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(npy, header)
    curv = b"\xff\xff\xff" + struct.pack(">3i", 2**31 - 1, 0, 1)
    for name, content in {"a.dfs": dfs, "a.npy": npy.getvalue(), "lh.curv": curv}.items():
        with pytest.raises(FormatError, match="declares the size"):
            open_image(put(tmp_path / name, bytes(content)))


def test_pickled_arrays_and_several_variables_are_not_guessed_at(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    with pytest.raises(FormatError, match="not real numbers"):
        open_image(tmp_path / "a.npy")
    path = save_matlab(tmp_path / "a.mat", sc=np.eye(3), length=2 * np.eye(3))
    with pytest.raises(FormatError, match=r"--variable: sc \(3x3\), length"):
        open_image(path)
    assert open_image(path, ReadOptions(variable="length")).values().sum() == 6


def test_zips_are_limited_in_depth_and_in_what_they_unpack_to(tmp_path, monkeypatch):
    content = zipped(weights_txt="0 1\n1 0")
    for _ in range(2):
        content = zipped(inner_zip=content)
    assert open_image(put(tmp_path / "a.zip", content)).values().tolist() == [[0, 1, 1, 0]]
    with pytest.raises(FormatError, match="limit of 3 levels"):
        open_image(put(tmp_path / "a.zip", zipped(inner_zip=content)))
    monkeypatch.setattr(tvb_zip._Allowance, "size", 10_000)
    large = b"0 " * 10_000
    for content in (zipped(weights_txt=large), zipped(weights_txt_bz2=bz2.compress(large))):
        with pytest.raises(FormatError, match="unpacks past the limit"):
            open_image(put(tmp_path / "a.zip", content))


def test_tables_are_limited_in_cells(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "id", "stray"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(FormatError, match="column XFD and row 1,048,576"):
        read_table(tmp_path / "a.xlsx")
    monkeypatch.setattr(cells, "MAX_CELLS", 5)
    with pytest.raises(FormatError, match="past the limit for tables, 5 cells"):
        read_table(put(tmp_path / "a.csv", "id,age\na,1\nb,2\n"))


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ('{"RepetitionTime": 2000}', "where seconds should be"),
        ('{"RepetitionTime": 2, "RepetitionTime": 3}', "twice"),
        ('{"RepetitionTime": 2', "not whole JSON"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=range(4),
)
def test_doubtful_sidecars_are_refused(tmp_path, content, fault):
    with pytest.raises(FormatError, match=fault):
        repetition_time(put(tmp_path / "a.json", content))


@given(size=st.integers(1, 90_000), cut=st.floats(0, 1), levels=st.sampled_from([1, 256]))
def test_any_volume_of_a_gzipped_stack_is_found(tmp_path_factory, size, cut, levels):
    raw = np.random.default_rng(size).integers(0, levels, 7 + 4 * size, np.uint8).tobytes()
    middle, folder = int(cut * len(raw)), tmp_path_factory.mktemp("stack")
    packed = gzip.compress(raw[:middle], 1) + gzip.compress(raw[middle:], 1)
    path = put(folder / "whole.gz", packed)
    for frame in (3, 0, 2):
        assert read_frame(path, 7, size, frame, 4) == raw[7 + frame * size :][:size]
    packed = bytearray(gzip.compress(raw, 1))
    packed[-6] ^= 1
    with pytest.raises(FormatError, match="damaged"):
        read_frame(put(folder / "damaged.gz", bytes(packed)), 7, size, 0, 4)
