"""What holds for every producer's folder: plans, choices, faults, job arrays and watching."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import brainlake
from brainlake.pipeline.ingestion import folders
from brainlake.pipeline.ingestion.folders import add_folder, watch_folder
from tests.support.files import SHAPE, save_table, save_volume, simulated_volume
from tests.support.trees import PNG, put, save_brainsuite


def gm_path(out, number, space="MNI"):
    return out / f"sub-{number}/anat/sub-{number}_space-{space}_label-GM_probseg.nii.gz"


@pytest.fixture
def out(tmp_path):
    """Each participant has signal in a voxel of their own."""
    for number in range(4):
        values = np.zeros(SHAPE)
        values[number, 0, 0] = number + 1
        save_volume(gm_path(tmp_path / "out", number), values)
    return tmp_path / "out"


def labels(store, name="gm_probability_MNI"):
    return sorted(brainlake.open(store).measure(name).subject.values)


def test_a_dry_run_shows_the_plan_and_writes_nothing(cli, store, out):
    save_volume(gm_path(out, 0, "T1w"), simulated_volume(0))
    gm_path(out, 3).unlink()
    gm_path(out, 3).symlink_to("../../.git/annex/absent")
    said = " ".join(cli("ingest", store, out, "--dry-run").split())
    assert "Output of fMRIPrep" in said and "gm_probability_MNI 3 0 0 2.5 kB" in said
    assert "1 file: in each participant's own space" in said
    assert "1 file: links to files that are not downloaded" in said and "sub-3/anat" in said
    assert not store.exists()


def test_one_bad_file_keeps_every_measure_out_unless_skipped(cli, store, out):
    bad = save_volume(gm_path(out, 0, "Other"), simulated_volume(0))
    bad.write_bytes(bad.read_bytes()[:-40])
    assert f"{bad}: is cut short" in cli.refuses("ingest", store, out)
    assert "1 input cannot be used" in cli.refuses("ingest", store, out, "--dry-run")
    assert not store.exists()
    cli("ingest", store, out, "--skip-bad")
    assert brainlake.open(store).measures == ["gm_probability_MNI"]


def test_an_unchanged_folder_is_checked_without_opening_a_scan(store, out, monkeypatch):
    picture = put(out / "sub-0/figures/sub-0_dseg.png", PNG)
    add_folder(store, out)
    before = {path: path.stat().st_mtime_ns for path in store.rglob("zarr.json")}
    opened, plain = [], type(out).open
    monkeypatch.setattr(type(out), "open", lambda p, *a, **k: opened.append(p) or plain(p, *a, **k))
    report = add_folder(store, out)
    assert len(report.measures[0].unchanged) == 4 and report.attached == {"pictures": (0, 1)}
    assert opened and not [path for path in opened if out in path.parents]
    assert before == {path: path.stat().st_mtime_ns for path in store.rglob("zarr.json")}
    picture.write_bytes(PNG[:-20])
    assert add_folder(store, out).notes == [f"Skipped {picture}: is cut short."]


def test_choices_narrow_and_mistyped_ones_list_what_there_is(cli, store, out):
    for task in ("rest", "faces"):
        for space in ("MNI_res-2", "Other"):
            name = f"sub-1_task-{task}_space-{space}_desc-preproc_bold.nii.gz"
            save_volume(out / "sub-1/func" / name, np.ones((*SHAPE, 2)))
    cli("ingest", store, out, "--task", "rest", "--space", "mni", "--participant-label", 1, "sub-2")
    assert brainlake.open(store).measures == ["bold_rest_MNI_res-2", "gm_probability_MNI"]
    assert labels(store) == ["sub-1", "sub-2"]
    assert "Did you mean 'faces'" in cli.refuses("ingest", store, out, "--task", "face")
    assert "no measure 'fa'" in cli("ingest", store, out, "--measure", "fa", "gm*", "--dry-run")
    assert "no participant '7'" in cli.refuses("ingest", store, out, "--participant-label", 7)
    assert "all other" in cli.refuses("ingest", store, out, "--participant-label", 1, "--overwrite")
    assert "the folder has 5" in cli.refuses("ingest", store, out, "--name", "gm")
    assert "--units does not apply" in cli.refuses("ingest", store, out, "--units", "mm")


def test_a_name_that_is_taken_is_never_added_to(store, out):
    brainlake.add_scans(store, f"{out}/sub-0/anat/{{subject}}_*.gz", name="gm_probability_MNI")
    for _ in range(2):
        add_folder(store, out)
    assert labels(store) == ["sub-0"] and len(labels(store, "gm_probability_MNI_fmriprep")) == 4


def test_two_runs_of_a_pipeline_in_one_folder_are_not_mixed(cli, store, out):
    save_volume(gm_path(out / "again", 2), simulated_volume(0))
    (out / "loop").symlink_to(out)
    assert "are all taken for sub-2" in cli.refuses("ingest", store, out)


def test_raw_data_and_unknown_folders_are_refused(cli, store, tmp_path):
    save_volume(tmp_path / "raw/sub-1/anat/sub-1_T1w.nii.gz", simulated_volume(0))
    put(tmp_path / "raw/sub-1/anat/sub-1_T1w.json", {"EchoTime": 0.003})
    assert "not the output of a pipeline" in cli.refuses("ingest", store, tmp_path / "raw")
    assert "There is no folder" in cli.refuses("ingest", store, tmp_path / "absent")


def test_the_users_corrections_outlive_another_ingest(store, tmp_path):
    out = save_brainsuite(tmp_path / "out", ["sub-1"])
    save_table(out / "participants.tsv", {"participant_id": ["sub-1"], "age": [300]})
    add_folder(store, out, measure="thickness_roi*")
    mended = {"id": ["1"], "age": [30], "total_gm_volume": [5]}
    brainlake.add_participants(store, save_table(tmp_path / "mended.tsv", mended))
    add_folder(store, out, measure="thickness_roi*")
    assert brainlake.open(store).participants.loc["sub-1"].to_dict().items() >= {("age", 30)}
    assert brainlake.open(store).participants["total_gm_volume"].tolist() == [5]


@pytest.mark.slow
def test_jobs_for_one_participant_each_lose_nothing(store, out):
    put(gm_path(out, 9), b"\x1f\x8b half written")
    command = [sys.executable, "-m", "brainlake", "ingest", store, out, "--participant-label"]
    jobs = [subprocess.Popen([*command, str(number)]) for number in range(4)]
    assert [job.wait() for job in jobs] == [0] * 4
    data = brainlake.open(store).measure("gm_probability_MNI").sortby("subject")
    assert_array_equal(data, np.diag([1, 2, 3, 4]))


def test_watching_waits_until_a_file_is_still_and_whole(store, out, monkeypatch):
    def age(path):
        os.utime(path, (time.time() - 100,) * 2)

    monkeypatch.setattr(folders.time, "sleep", lambda seconds: None)
    rounds = watch_folder(store, out, 60)
    assert len(next(rounds).left_out["still being written"]) == 4 and not store.exists()
    whole = gm_path(out, 1).read_bytes()
    gm_path(out, 1).write_bytes(whole[:-10])
    for number in range(2):
        age(gm_path(out, number))
    assert list(next(rounds).skipped) == [str(gm_path(out, 1))] and labels(store) == ["sub-0"]
    age(put(gm_path(out, 1), whole))
    assert next(rounds).measures[0].added == ["sub-1"]


def test_ctrl_c_ends_watching_quietly(cli, store, out, monkeypatch):
    def interrupt(seconds):
        raise KeyboardInterrupt

    monkeypatch.setattr(folders.time, "sleep", interrupt)
    said = cli("ingest", store, out, "--watch", 1e-6)
    assert "gm_probability_MNI 4 scans" in said and "Stopped watching" in said
