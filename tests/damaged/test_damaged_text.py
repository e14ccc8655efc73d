"""One slip in a text file gives a named error, a note, or every other value as it was."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from brainlake.formats.faults import explained
from brainlake.formats.image import ReadOptions
from brainlake.formats.registry import open_image, read_mesh
from brainlake.formats.side_files.confounds import read_confounds
from brainlake.formats.side_files.gradients import read_gradients
from brainlake.formats.side_files.label_names import read_label_names
from brainlake.formats.side_files.sidecars import repetition_time
from brainlake.formats.text.tables import read_table
from brainlake.formats.tvb import read_centres
from brainlake.ingest.finders.manifests import read_ids
from brainlake.ingest.finders.region_tables import scans_in_tables
from brainlake.ingest.participants.tables import ParticipantsReport, covariates_in
from brainlake.spaces.grid import Grid
from tests.support.damage import attempt, laid_out, text_edits, thorough
from tests.support.files import AFFINE, SHAPE, label

NUMBERS = np.random.default_rng(0).normal(0, 30, (6, 6)).round(2)
IDS = [label(number) for number in range(6)]
# A delimiter, and the decimal mark that goes with it.
STYLES = st.sampled_from(["\t.", ",.", " .", ";,"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


def save_damaged(data, path, rows, style):
    """Gives the edit, and the (row, column) of the cells that it left alone."""
    cells = [[f"{cell}".replace(".", style[1]) for cell in row] for row in rows]
    text, spans = laid_out(cells, style[0])
    edit = data.draw(text_edits(text))
    path.write_bytes(edit.damaged.encode())
    return edit, {cell for cell, span in spans.items() if not edit.touches(*span)}


def assert_cells_kept(found, rows, intact):
    """`found` has the values by ID and column."""
    for row, column in intact:
        if row and column and {(row, 0), (0, column)} <= intact:
            whole = all((row, other) in intact for other in range(len(rows[0])))
            if whole or rows[row][0] in found:
                assert found[rows[row][0]][rows[0][column]] == rows[row][column]


@thorough
@given(style=STYLES, data=st.data())
def test_participants(folder, style, data):
    rows = [["participant_id", "age", "sex", "score"]]
    rows += [[who, a, sex, b] for who, sex, (a, b, *_) in zip(IDS, "FMMFMF", NUMBERS, strict=True)]
    _, intact = save_damaged(data, folder / "people.txt", rows, style)
    report = ParticipantsReport()
    table = attempt(
        lambda: covariates_in(read_table(folder / "people.txt"), None, None, (), report)
    )
    if table is not None and not report.notes and not report.skipped:
        assert_cells_kept(table.droplevel("session").to_dict("index"), rows, intact)


@thorough
@given(style=STYLES, data=st.data())
def test_region_tables(folder, style, data):
    rows = [["subject", *"abc"], *([who, *row[:3]] for who, row in zip(IDS, NUMBERS, strict=True))]
    _, intact = save_damaged(data, folder / "regions.txt", rows, style)
    found = attempt(lambda: scans_in_tables([read_table(folder / "regions.txt")]))
    if found and not found.notes and not found.odd:
        images = {scan.entities.label: scan.open() for scan in found.scans}
        values = {
            who: dict(zip(image.space.names, image.values()[0], strict=True))
            for who, image in images.items()
        }
        assert_cells_kept(values, rows, intact)


def assert_rows_kept(found, clean, intact, edit, first_row=0):
    """Only a cut, or a `#` that makes a line a comment, may take a row away."""
    kept = np.array(
        [[(first_row + r, c) in intact for c in range(len(row))] for r, row in enumerate(clean)]
    )
    if len(found) < len(clean):
        assert "#" in edit.damaged or edit.start == len(edit.damaged)
        gone = np.flatnonzero(~kept.all(axis=1))[len(found) - len(clean) :]
        clean, kept = (np.delete(array, gone, axis=0) for array in (clean, kept))
    if kept.all(axis=1).any():
        assert found.shape == clean.shape
        assert_array_equal(found[kept], clean[kept])


@thorough
@given(style=STYLES, headed=st.booleans(), width=st.sampled_from([3, 4, 6]), data=st.data())
def test_series_and_matrices(folder, style, headed, width, data):
    clean, options = NUMBERS[:, :width], ReadOptions("matrix" if width == 6 else "time-by-region")
    rows = [list("abcdfg"[:width])] * headed + clean.tolist()
    edit, intact = save_damaged(data, folder / "series.txt", rows, style)
    image = attempt(open_image, folder / "series.txt", options)
    if image and not image.notes:
        regions = getattr(image.space, "regions", image.space)
        assert_rows_kept(image.values().reshape(-1, regions.size), clean, intact, edit, headed)


@thorough
@given(style=STYLES, data=st.data())
def test_motion_files(folder, style, data):
    edit, intact = save_damaged(data, folder / "rp_a.txt", NUMBERS.tolist(), style)
    table = attempt(explained()(read_confounds), folder / "rp_a.txt")
    if table is not None:
        assert_rows_kept(table.to_numpy()[:, :6], NUMBERS, intact, edit)


@thorough
@given(style=STYLES, data=st.data())
def test_gradient_tables(folder, style, data):
    vectors = np.array([[0.6, 0.8, 0], [0, -0.6, 0.8], [1, 0, 0], [0.8, 0, 0.6], [0, 1, 0]])
    rows = [[*vector, 1000 + n] for n, vector in enumerate(vectors)]
    _, intact = save_damaged(data, folder / "dwi.b", rows, style)
    if found := attempt(read_gradients, (folder / "dwi.b",), Grid.of(SHAPE, AFFINE), 5, 50):
        for row in range(5):
            if {(row, column) for column in range(4)} <= intact:
                assert [*found[1][row], found[0][row]] == pytest.approx(rows[row])


@thorough
@given(style=STYLES, headed=st.booleans(), data=st.data())
def test_label_names(folder, style, headed, data):
    rows = [["index", "name"]] * headed + [[key, f"area{key}"] for key in (10, 20, 30, 40)]
    _, intact = save_damaged(data, folder / "labels.txt", rows, style)
    if names := attempt(read_label_names, folder / "labels.txt"):
        for row, (key, name) in list(enumerate(rows))[headed:]:
            assert not {(row, 0), (row, 1)} <= intact or names[key] == name


@thorough
@given(style=STYLES, headed=st.booleans(), data=st.data())
def test_region_centres(folder, style, headed, data):
    rows = [["region", *"xyz"]] * headed + [[f"r{n}", *row[:3]] for n, row in enumerate(NUMBERS)]
    _, intact = save_damaged(data, folder / "centres.txt", rows, style)
    if found := attempt(read_centres, folder / "centres.txt"):
        centres = dict(zip(*found, strict=True))
        for row, (name, *centre) in list(enumerate(rows))[headed:]:
            if {(row, column) for column in range(4)} <= intact:
                assert centres[name].tolist() == centre


@thorough
@given(data=st.data())
def test_a_list_of_ids_of_the_right_length_has_the_right_order(folder, data):
    _, intact = save_damaged(data, folder / "ids.txt", [[who] for who in IDS], ",.")
    ids = attempt(read_ids, folder / "ids.txt")
    if ids and len(ids) == len(IDS):
        assert all(ids[row].label == IDS[row] for row, _ in intact)


@thorough
@given(data=st.data())
def test_freesurfer_stats(folder, data):
    rows = [["#", "Measure", "Mask,", "MaskVol,", "Mask", "Volume,", "12.5,", "mm^3"]]
    rows += [["#", "NRows", 6], ["#", "ColHeaders", "Index", "Volume_mm3", "StructName"]]
    rows += [[n, value, f"r{n}"] for n, value in enumerate(NUMBERS[0])]
    _, intact = save_damaged(data, folder / "aseg.stats", rows, " .")
    if image := attempt(open_image, folder / "aseg.stats"):
        values = dict(zip(image.space.names, image.values()[0], strict=True))
        for row, (_, value, name) in list(enumerate(rows))[3:]:
            if {(row, column) for column in range(3)} <= intact:
                assert values[name] == value


@thorough
@given(data=st.data())
def test_vtk_meshes(folder, data):
    points, triangles = NUMBERS[:4, :3], [[0, 1, 2], [1, 3, 2]]
    rows = [["ASCII"], ["POINTS", 4, "float"], *points.tolist(), ["POLYGONS", 2, 8]]
    _, intact = save_damaged(data, folder / "a.vtk", rows + [[3, *t] for t in triangles], " .")
    if found := attempt(read_mesh, folder / "a.vtk"):
        for row, column in intact:
            if 2 <= row < 6:
                assert found[0].vertices[row - 2, column] == np.float32(points[row - 2, column])
            elif row > 6 and column:
                assert found[0].triangles[row - 7, column - 1] == triangles[row - 7][column - 1]


@thorough
@given(data=st.data())
def test_sidecars(folder, data):
    text = json.dumps({"TaskName": "rest", "RepetitionTime": 0.72, "SliceTiming": [0, 0.36]})
    edit = data.draw(text_edits(text))
    (folder / "bold.json").write_bytes(edit.damaged.encode())
    seconds = attempt(repetition_time, folder / "bold.json")
    assert seconds in (None, 0.72) or edit.touches(text.index("0.72"), text.index("0.72") + 4)
