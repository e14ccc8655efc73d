import hashlib
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import brainlake
from brainlake.errors import BrainlakeWarning
from brainlake.ingest.loading.loader import Aligner
from brainlake.pipeline.execution.progress import listening
from brainlake.pipeline.execution.runner import Runner
from brainlake.store.disk.commit import drafting
from brainlake.store.jobs import checkpoints
from brainlake.store.jobs.checkpoints import Checkpoints, checkpointing
from tests.support.cohorts import store_scans
from tests.support.files import as_volume, save_volume, save_volumes, simulated_volume
from tests.support.jobs import finish, start, voxel_study
from tests.support.resting import resting, resting_study
from tests.support.slurm import wait_until

CALLS = []


def square(number):
    CALLS.append(number)
    return np.array([number**2])


def cut_off_after(label, tasks):
    def listen(step, done, _):
        if step.startswith(label) and done == tasks:
            raise KeyboardInterrupt

    return listening(listen)


def test_only_unfinished_or_changed_tasks_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "WORTH_SAVING_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "_SAVED_BYTES_PER_SECOND", np.inf)
    runner = Runner(workers=1)
    with pytest.raises(KeyboardInterrupt), checkpointing(tmp_path, "job"):
        runner.map(square, [1, 2, 3], "Squaring", resumable=True)
        raise KeyboardInterrupt
    CALLS.clear()
    with checkpointing(tmp_path, "job"), pytest.warns(BrainlakeWarning, match="after 2 of 3"):
        assert runner.map(square, [1, 5, 3], "Squaring", resumable=True) == [1, 25, 9]
    assert CALLS == [5]
    assert not list(tmp_path.glob("_work/checkpoints/*"))


def test_a_damaged_or_foreign_checkpoint_is_passed_over(tmp_path):
    kept = Checkpoints(tmp_path)
    kept.save("cut", np.arange(9))
    assert_array_equal(kept.load("cut")[0], np.arange(9))
    (tmp_path / "cut").write_bytes((tmp_path / "cut").read_bytes()[:-9] + bytes(8) + pickle.STOP)
    kept.save("code", os.getcwd)
    assert kept.load("cut") is None and kept.load("code") is None
    for name in (b"brainlake.gone\nRecord", b"brainlake.errors\nGone"):
        content = b"c" + name + b"\n."
        (tmp_path / "renamed").write_bytes(hashlib.sha256(content).digest() + content)
        assert kept.load("renamed") is None


def test_an_interrupted_ingest_keeps_its_finished_slabs(cli, tmp_path, store, monkeypatch):
    ingest = "ingest", store, save_volumes(tmp_path, range(96)), "--name", "gm", "--workers", 1
    with cut_off_after("Writing", 2):
        cli.refuses(*ingest)
    assert brainlake.open(store).measures == []
    seeds = [500 if number % 64 == 0 else number for number in range(96)]
    for number in (0, 64):
        save_volume(tmp_path / f"sub-{number:03}_gm.nii.gz", simulated_volume(500))
    loaded, load = [], Aligner.load
    monkeypatch.setattr(Aligner, "load", lambda self, scan: loaded.append(1) or load(self, scan))
    assert "resuming after 32 scans" in cli(*ingest)
    assert len(loaded) == 64
    for scan, seed in zip(brainlake.open(store).measure("gm").compute(), seeds, strict=True):
        assert_array_equal(as_volume(scan), simulated_volume(seed))
    cli("verify", store)


def test_abandoned_work_is_removed_but_live_work_is_not(store):
    with drafting(store, "measures/live") as live:
        with drafting(store, "measures/dead"):
            pass
        abandoned = [store / "_work/measures/dead/staging-1", store / "_work/checkpoints/old"]
        for folder in (*abandoned, store / "_work/checkpoints/recent"):
            folder.mkdir(parents=True)
        os.utime(abandoned[1], (0, 0))
        with checkpointing(store, "job"):
            store_scans(store, "m", np.ones((2, 2)))
        assert live.folder.exists() and (store / "_work/checkpoints/recent").exists()
    assert not any(folder.exists() for folder in abandoned)


@pytest.mark.slow
@pytest.mark.parametrize("changed", [False, True])
def test_a_killed_permutation_test_resumes_unless_its_inputs_changed(cli, store, changed):
    study = voxel_study(store)
    glm = "glm", store, "m", "age", "--permutations", 40_000, "--workers", 1, "--name"
    command = start(*glm, "resumed")
    wait_until(lambda: len(list(store.glob("_work/checkpoints/*/[0-9a-f]*"))) > 1)
    command.kill()
    command.communicate()
    assert study.results == []
    if changed:
        study.save("m", study.measure("m") ** 2, overwrite=True)
    assert ("resuming after" in finish(start(*glm, "resumed"))) != changed
    cli(*glm, "whole")
    assert study.result("resumed").equals(study.result("whole"))


def kill_at(label, done, *words):
    """Run a command that dies, with no chance to tidy up, at that point of its progress."""
    script = f"""
import os, sys
from brainlake.cli.main import main
from brainlake.pipeline.execution.progress import listening
from brainlake.store.jobs import checkpoints
checkpoints.WORTH_SAVING_SECONDS, checkpoints._SAVED_BYTES_PER_SECOND = 0, 1e30
with listening(lambda *at: at[:2] == {(label, done)!r} and os.kill(os.getpid(), 9)):
    main()
"""
    assert subprocess.run([sys.executable, "-c", script, *map(str, words)]).returncode == -9


@pytest.mark.slow
def test_a_killed_derive_resumes_after_its_finished_slabs(cli, store):
    study = resting_study(store, resting(70, size=12))
    derive = "derive", "connectivity", store, "rest", "--workers", 1, "--name"
    kill_at("Writing resumed", 2, *derive, "resumed")
    assert study.measures == ["rest"]
    assert "resuming after" in cli(*derive, "resumed")
    cli(*derive, "whole")
    assert_array_equal(study.measure("resumed"), study.measure("whole"))
    assert not [*store.glob("_work/checkpoints/*"), *store.glob("_work/**/staging-*")]


@pytest.mark.slow
def test_a_killed_atlas_resumes_after_its_finished_sweeps(cli, store):
    study, steps = resting_study(store, resting(6)), []
    atlas = "sync", "atlas", store, "rest", "--workers", 1, "--name"
    kill_at("Aligning the group, sweep 3", 0, *atlas, "resumed")
    with listening(lambda label, *_: steps.append(label)):
        cli(*atlas, "resumed")
    assert next(step for step in steps if "sweep" in step).endswith("sweep 3")
    cli(*atlas, "whole")
    assert study.result("resumed").equals(study.result("whole"))
    assert not list(store.glob("_work/scratch/*/staging-*"))
