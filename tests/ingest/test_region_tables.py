import numpy as np
from numpy.testing import assert_array_equal

import brainlake
from tests.support.files import save_table


def test_tables_join_by_id_and_regions_by_name(cli, tmp_path, store):
    left = {"lh.aparc": ["a", "b"], "lh_x": [1, 2], "lh_MeanThickness": [9, 9], "eTIV": [7, 8]}
    right = {"rh.aparc": ["b", "a"], "rh_x": [4, 3], "eTIV": [8, 7]}
    tables = save_table(tmp_path / "lh.tsv", left), save_table(tmp_path / "rh.tsv", right)
    assert "lh_MeanThickness" in cli("ingest", store, *tables, "--name", "m")
    later = save_table(tmp_path / "c.csv", {"ID": "cb", "rh_x": [6, 4], "lh_x": ["n/a", 2]}, ",")
    assert "1 scan added, 0 replaced, 1 unchanged" in cli("ingest", store, later, "--name", "m")
    data = brainlake.open(store).measure("m")
    assert list(data.region) == ["lh_x", "rh_x"]
    assert_array_equal(data, [[1, 3], [2, 4], [np.nan, 6]])


def test_visits_need_their_column_named(cli, tmp_path, store):
    columns = {"who": "aab", "visit": [1, 2, 1], "age": [30, 31, 40], "R1": [1, 2, 3]}
    ingest = "ingest", store, save_table(tmp_path / "t.tsv", columns), "--name", "m"
    assert "--session-column" in cli.refuses(*ingest)
    cli(*ingest, "--id-column", "who", "--session-column", "visit", "--columns", "R*")
    data = brainlake.open(store).measure("m")
    assert list(data.subject) == ["a_ses-1", "a_ses-2", "b_ses-1"]
    assert_array_equal(data, [[1], [2], [3]])


def test_a_stray_word_is_named_with_its_line(cli, tmp_path, store):
    table = save_table(tmp_path / "t.tsv", {"id": "abc", "R1": [1, "failed", 3]})
    assert "'failed' for R1 on line 3" in cli.refuses("ingest", store, table, "--name", "m")
    cli("ingest", store, table, "--name", "m", "--na-values", "failed")
    assert_array_equal(brainlake.open(store).measure("m"), [[1], [np.nan], [3]])


def test_thousands_beside_decimal_points_are_not_read_as_decimals(cli, tmp_path, store):
    (tmp_path / "t.csv").write_text('id,a,b,c\nx,"3,945",972,6.66\ny,"4,023","1,222",7.58\n')
    assert "decimals or thousands" in cli.refuses(
        "ingest", store, tmp_path / "t.csv", "--name", "m"
    )
