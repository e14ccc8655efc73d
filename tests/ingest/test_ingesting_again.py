"""Later ingests mend what the store has lost, and what a first batch could not know."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import brainlake
from tests.support.files import (
    SHAPE,
    label,
    save_table,
    save_volume,
    save_volumes,
    simulated_volume,
)
from tests.support.trees import put

MEASURE, STILL = "gm_probability_MNI", 1e-9


def test_scans_whose_shard_is_gone_are_read_again(cli, store, tmp_path):
    ingest = "ingest", store, save_volumes(tmp_path, range(70)), "--name", "gm"
    cli(*ingest)
    before = brainlake.open(store).measure("gm").values
    next((store / "measures/gm/gm/c/0").iterdir()).unlink()
    cli.refuses("verify", store)
    report = brainlake.add_scans(store, ingest[2], name="gm")
    assert label(0) in report.replaced and label(69) in report.unchanged
    cli("verify", store)
    assert_array_equal(brainlake.open(store).measure("gm"), before)


def save_gm(root, number, space="MNI", values=None):
    """By default with signal in a voxel of the participant's own."""
    if values is None:
        values = np.zeros(SHAPE)
        values[number, 0, 0] = number + 1
    name = f"sub-{number}_space-{space}_label-GM_probseg.nii.gz"
    return save_volume(root / f"sub-{number}/anat" / name, values)


def test_damaged_values_keep_only_their_own_measure_out(cli, store, tmp_path):
    bad = [save_gm(tmp_path / "out", 0, space, simulated_volume(0)) for space in "ABC"][::2]
    for path in bad:
        raw = path.read_bytes()
        put(path, raw[:-8] + bytes(4) + raw[-4:])
    said = cli.refuses("ingest", store, tmp_path / "out")
    assert all(path.name in said for path in bad)
    assert "Only these were written: gm_probability_B." in said
    assert brainlake.open(store).measures == ["gm_probability_B"]


def test_watching_widens_the_mask_as_the_scans_double(store, tmp_path):
    sizes = []
    for number in range(4):
        save_gm(tmp_path / "out", number)
        brainlake.add_folder(store, tmp_path / "out", settle=STILL)
        sizes.append(brainlake.open(store).measure(MEASURE).shape)
    assert sizes == [(1, 1), (2, 2), (3, 2), (4, 4)]
    assert_array_equal(brainlake.open(store).measure(MEASURE), np.diag([1, 2, 3, 4]))


@pytest.mark.parametrize("reason", ["chosen mask", "source gone"])
def test_widening_loses_nothing_of_the_users(store, tmp_path, reason):
    first = save_gm(tmp_path / "out", 0)
    mask = first if reason == "chosen mask" else None
    brainlake.add_folder(store, tmp_path / "out", mask=mask)
    if reason == "source gone":
        first.unlink()
    for number in (1, 2):
        save_gm(tmp_path / "out", number)
    brainlake.add_folder(store, tmp_path / "out", settle=STILL)
    assert brainlake.open(store).measure(MEASURE).values.tolist() == [[1], [0], [0]]


def test_the_hint_for_another_id_column_works_as_it_is_printed(cli, store, tmp_path):
    cli("ingest", store, save_volumes(tmp_path, range(4)), "--name", "gm")
    files = [*map(label, range(4)), "no_filename", "no_filename"]
    columns = {"subject": range(70, 76), "FILE_ID": files, "age": range(6)}
    table = save_table(tmp_path / "t.tsv", columns)
    said = cli.refuses("participants", store, table)
    assert not (store / "participants").exists()
    flags = said.partition("again with ")[2].partition(".")[0].split()
    assert "4 of 4 scans" in cli("participants", store, table, *flags)
    assert brainlake.open(store).measure("gm").age.values.tolist() == [0, 1, 2, 3]
    assert "--na-values=no_filename" in cli.refuses("participants", store, table, *flags[:2])


def test_slips_that_would_cost_work_are_told(cli, store, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    table = save_table(tmp_path / "t.tsv", {"id": "ab", "age": [1, 2]})
    assert "Created the store" in cli("participants", store, "~/t.tsv")
    for command in ("participants", "ingest", "run"):
        assert "store comes first" in cli.refuses(command, table, store)
    save_table(table, {"id": "ab", "iq": [1, 2]})
    said = cli("participants", store, table, "--overwrite")
    assert "Discarded the stored columns age" in said and "Created" not in said


def test_a_name_that_fits_a_pattern_in_several_ways_is_pointed_out(cli, store, tmp_path):
    save_volume(tmp_path / "NYU_07_1.nii", simulated_volume(0))
    ingest = "ingest", "--name", "gm", "--dry-run", store
    assert "subject NYU, session 07_1" in cli(*ingest, f"{tmp_path}/{{subject}}_{{session}}.nii")
    assert "several ways" not in cli(*ingest, f"{tmp_path}/NYU_{{subject}}_{{session}}.nii")
    assert "nothing between" in cli.refuses(*ingest, f"{tmp_path}/{{subject}}{{run}}.nii")
