"""Tables, series and matrices give the clean file's values however they were saved."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from brainlake.errors import FormatError
from brainlake.formats.registry import open_image
from brainlake.formats.text.tables import read_table
from tests.support.trees import put


@pytest.mark.parametrize(
    "rows",
    [
        'a,"1,200.5"\nb,"35,000"\nc,-9.25',
        "a;1.200,5\nb;35.000\nc;-9,25",
        "a;1\u00a0200,5\nb;35\u00a0000\nc;\u22129,25",
        "a;1'200.5\nb;35'000\nc;-\uff19.25",
    ],
    ids=range(4),
)
def test_thousands_separators(tmp_path, rows):
    path = put(tmp_path / "t.csv", f"id{rows[1]}income\n{rows}\n".encode())
    assert read_table(path).all_numbers("income").tolist() == [1200.5, 35_000, -9.25]


def test_a_lone_comma_among_points_is_a_fault_and_not_a_thousand(tmp_path):
    table = read_table(put(tmp_path / "t.tsv", "id\tx\na\t2.351\nb\t2,451\nc\t2.5\n"))
    with pytest.raises(FormatError, match="'2,451' for x on line 3"):
        table.all_numbers("x")


def test_code_pages(tmp_path):
    path = put(tmp_path / "t.csv", "id,site\na,Казань\n".encode("cp1251"))
    assert "--encoding" in read_table(path).notes[0]
    assert read_table(path, "cp1251").columns["site"] == ["Казань"]
    put(path, "id,site\na,Zürich Süd\n".encode() + "b,Genève\n".encode("cp1252"))
    assert read_table(path).columns["site"] == ["Zürich Süd", "Genève"]


@pytest.mark.parametrize(
    "heading",
    [
        "My study,,,,\n,,,,\n11,12,15,20,31",
        "#11,#12,#15,#20,#31",
        "```csv\n11,12,15,20,31",
    ],
    ids=range(3),
)
def test_label_numbers_above_a_series_are_no_frame(tmp_path, heading):
    image = open_image(put(tmp_path / "s.csv", f"{heading}\n0.5,1,2,3,4\n5,6,7,8,9\n"))
    assert image.space.names == ("11", "12", "15", "20", "31")
    assert image.values().tolist() == [[0.5, 1, 2, 3, 4], [5, 6, 7, 8, 9]]


@pytest.mark.parametrize("heading", ["a,b\nmm,mm", "Values,\na,b", "Title\n\na,b"])
def test_titles_and_units_are_no_region_names(tmp_path, heading):
    image = open_image(put(tmp_path / "s.csv", f"{heading}\n0.5,1\n2,3\n4,5\n"))
    assert (image.space.names, image.n_frames) == (("a", "b"), 3)


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    with pytest.raises(FormatError, match="'#DIV/0!' on line 2"):
        open_image(put(tmp_path / "s.csv", "a,b\n#DIV/0!,1\n2,3\n4,5\n"))
    assert open_image(put(tmp_path / "s.csv", "a,b\n#N/A,1\n2,3\n4,5\n")).n_frames == 3


def test_a_region_without_signal_keeps_its_row_and_column(tmp_path):
    image = open_image(put(tmp_path / "m.csv", "1,0.5,\n0.5,1,\n,,\n"))
    assert_array_equal(image.values(), [[1, 0.5, np.nan, 0.5, 1, *[np.nan] * 4]])


def test_long_lines_and_mixed_blanks(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 10_242))
    assert_array_equal(open_image(put(tmp_path / "lh.txt", values)).values(), values)
    image = open_image(put(tmp_path / "s.txt", "1 2.5\t3\n4 5.5\t6\n"))
    assert image.values().tolist() == [[1, 2.5, 3], [4, 5.5, 6]]


def test_region_names_may_start_with_a_section_number(tmp_path):
    image = open_image(put(tmp_path / "s.csv", "1.1 Left,1.2_V1\n0.5,1\n2,3\n4,5\n"))
    assert image.space.names == ("1.1 Left", "1.2_V1") and image.n_frames == 3
