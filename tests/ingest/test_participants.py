import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import brainlake
from brainlake.store.identifiers import Entities
from tests.support.cohorts import store_scans
from tests.support.files import save_table

CLEAN = "participant_id,age,site\nsub-01,20.5,Zürich\nsub-02,n/a,Bonn\nsub-03,40,Bonn\n"


def add_scans_of(store, *who):
    entities = [Entities(*name.split()) for name in who]
    store_scans(store, "m", np.ones((len(who), 2), np.float32), entities=entities)


def covariate(store, name):
    return brainlake.open(store).measure("m")[name].values


def test_rows_join_by_id_and_the_unmatched_are_listed_on_both_sides(cli, tmp_path, store):
    add_scans_of(store, "sub-0050772", "sub-b", "sub-lonely", "sub-a")
    columns = {"participant_id": ["a", "sub-absent", "sub-b", "50772"], "age": [1, 2, 3, 4]}
    said = cli("participants", store, save_table(tmp_path / "p.tsv", columns))
    assert "without a row: sub-lonely." in said and "without a scan: sub-absent." in said
    assert_array_equal(covariate(store, "age"), [4, 3, np.nan, 1])


def test_a_row_with_only_the_prefix_is_no_ones(tmp_path, store):
    add_scans_of(store, "sub-a", "sub-b", "sub-c")
    table = save_table(tmp_path / "p.tsv", {"id": ["sub-a", "sub-c", "sub-"], "age": [1, -9, 0]})
    assert brainlake.add_participants(store, table, na_values=-9).scans_without_row == ["sub-b"]
    assert_array_equal(covariate(store, "age"), [1, np.nan, np.nan])


def test_near_misses_are_named(cli, tmp_path, store):
    add_scans_of(store, "sub-NYU0772", "sub-a")
    table = save_table(tmp_path / "p.tsv", {"id": ["sub-NYU_0772", "a"], "age": [1, 2]})
    assert "sub-NYU0772 and sub-NYU_0772" in cli("participants", store, table)


def test_lost_zeros_are_not_guessed_when_two_ids_fit(cli, tmp_path, store):
    add_scans_of(store, "sub-01", "sub-001")
    said = cli("participants", store, save_table(tmp_path / "p.tsv", {"id": [1], "age": [9]}))
    assert "2 scans without a row" in said
    assert np.isnan(covariate(store, "age")).all()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "   ").encode(),
        CLEAN.replace(",", " , ").replace("participant_id", "Participant ID").encode(),
        f"My study,,\n\n{CLEAN},,\nsub-03,40,Bonn\n".replace("n/a", "").encode(),
        "xlsx",
    ],
    ids=range(8),
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, store, content):
    if content == "xlsx":
        book = openpyxl.Workbook()
        for line in CLEAN.splitlines():
            book.active.append([float(c) if c[0].isdigit() else c for c in line.split(",")])
        book.save(tmp_path / "p")
    else:
        (tmp_path / "p").write_bytes(content)
    brainlake.add_participants(store, tmp_path / "p")
    table = brainlake.open(store).participants
    assert list(table.index) == ["sub-01", "sub-02", "sub-03"]
    assert_array_equal(table["age"], [20.5, np.nan, 40])
    assert list(table["site"]) == ["Zürich", "Bonn", "Bonn"]


@pytest.mark.parametrize("index", [None, "id", "unnamed"])
def test_a_dataframe_is_read_as_its_file_would_be(store, index):
    add_scans_of(store, "sub-b", "sub-a")
    frame = pd.DataFrame(
        {"id": list("abc"), "age": [0.1 + 0.2, None, 3], "ill": [True, False, None]}
    )
    frame = frame.set_index("id") if index else frame[::-1]
    report = brainlake.add_participants(
        store, frame.rename_axis(None) if index == "unnamed" else frame
    )
    assert report.columns == ["age", "ill"] and report.rows_without_scan == ["c"]
    assert_array_equal(covariate(store, "age"), [np.nan, 0.1 + 0.2])
    assert list(covariate(store, "ill")) == ["False", "True"]


def test_a_column_with_the_other_decimal_mark_is_no_factor_in_silence(cli, tmp_path, store):
    columns = {"id": "abc", "age": [1.5, 2.5, 3.5], "score": ["1,5", "2,5", "3"]}
    assert "kept as text" in cli("participants", store, save_table(tmp_path / "p.tsv", columns))


def test_conflicting_rows_are_refused_by_name(cli, tmp_path, store):
    table = save_table(tmp_path / "p.tsv", {"id": ["a", "b", "sub-a"], "age": [1, 2, 3]})
    assert "(a): has rows that differ in age" in cli.refuses("participants", store, table)
    assert not store.exists()
    cli("participants", store, table, "--skip-bad")
    assert list(brainlake.open(store).participants.index) == ["b"]


def test_tables_by_participant_and_by_session_merge(cli, tmp_path, store):
    add_scans_of(store, "a 1", "a 2", "a 3", "b 1")
    people = save_table(tmp_path / "p.tsv", {"id": "ab", "sex": "FM"})
    visits = {"id": "baa", "session_id": ["ses-1", "ses-2", "ses-1"], "age": [50, 31, 30]}
    cli("participants", store, people, save_table(tmp_path / "v.tsv", visits))
    assert list(covariate(store, "sex")) == list("FFFM")
    assert_array_equal(covariate(store, "age"), [30, 31, np.nan, 50])


def test_a_later_table_updates_and_says_so_but_two_at_once_must_agree(cli, tmp_path, store):
    add_scans_of(store, "a", "b")
    first = save_table(tmp_path / "1.tsv", {"id": "ab", "age": [1, "old"], "sex": "FM"})
    second = save_table(tmp_path / "2.tsv", {"id": "ab", "age": [1, 5]})
    assert "age of b" in cli.refuses("participants", store, first, second)
    cli("participants", store, first)
    assert "1 stored value: age of b" in cli("participants", store, second)
    assert_array_equal(covariate(store, "age"), [1, 5])
    assert list(covariate(store, "sex")) == ["F", "M"]


def test_missing_value_codes_are_pointed_out_and_can_be_declared(cli, tmp_path, store):
    table = save_table(tmp_path / "p.tsv", {"id": "abc", "iq": [100, -9999, 90]})
    assert "--na-values=-9999" in cli("participants", store, table)
    cli("participants", store, table, "--na-values", "-9999")
    assert_array_equal(brainlake.open(store).participants["iq"], [100, np.nan, 90])


def test_any_column_name_survives_the_store(tmp_path, store):
    add_scans_of(store, "a")
    names = ["mg/dl", "Age", "age", "..", "zarr.json", "50%", "région 1", "region"]
    columns = {"id": "a"} | {name: [number] for number, name in enumerate(names)}
    brainlake.add_participants(store, save_table(tmp_path / "p.tsv", columns))
    assert list(brainlake.open(store).participants.loc["a"].items()) == [
        (name, number) for number, name in enumerate(names)
    ]
    assert covariate(store, "participant_region") == 7
    assert xr.open_zarr(store, group="participants", consolidated=False)["Age"].values == 1


def test_a_correction_that_session_rows_overrule_is_pointed_out(cli, tmp_path, store):
    visits = {"id": "aab", "session": [1, 2, 1], "dx": ["AD", "AD", "CN"]}
    cli("participants", store, save_table(tmp_path / "v.tsv", visits))
    said = cli(
        "participants", store, save_table(tmp_path / "p.tsv", {"id": "ab", "dx": ["CN"] * 2})
    )
    assert "go before these: dx of a." in said
