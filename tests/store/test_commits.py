import multiprocessing
import os
import random
import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import brainlake
from brainlake.errors import StoreError
from brainlake.store import layout
from brainlake.store.disk import commit
from brainlake.store.disk.commit import drafting
from brainlake.store.identifiers import Entities
from tests.support.cohorts import store_scans
from tests.support.files import label, save_volume, save_volumes, simulated_volume

SHAPE = (20, 20, 20)
VALUES = np.random.default_rng(0).normal(size=(40, 50)).astype(np.float32)


@pytest.fixture(scope="module")
def processes():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["brainlake.pipeline.ingestion.scans"])
    return context


def stored_scans(store):
    """What plain xarray sees, as {label: bytes}."""
    if not (store / "measures/gm").exists():
        return {}
    tree = xr.open_datatree(store, engine="zarr", consolidated=False)
    data = tree["measures/gm/gm"].load()
    return {
        str(who): row.tobytes() for who, row in zip(data.subject.values, data.values, strict=True)
    }


def as_stored(seeds):
    return {label(n): simulated_volume(seed, SHAPE).tobytes("F") for n, seed in seeds.items()}


@pytest.mark.parametrize("rounds", [4, pytest.param(30, marks=pytest.mark.slow)])
@pytest.mark.parametrize("write", ["first", "append", "replace"])
def test_a_killed_writer_leaves_the_old_or_the_new_version(cli, tmp_path, processes, write, rounds):
    old = {} if write == "first" else {n: n for n in range(40)}
    new = {n: n + 100 * (write == "replace" and n % 7 == 0) for n in range(70)}
    new = {n: new[n] for n in old} if write == "replace" else new
    old_pattern = save_volumes(tmp_path / "old", old, SHAPE)
    for number, seed in new.items():
        save_volume(tmp_path / f"new/{label(number)}.nii", simulated_volume(seed, SHAPE))
    pattern, chance = f"{tmp_path}/new/{{subject}}.nii", random.Random(0)

    def start(store):
        """Returns once the writer has begun to build the next version."""
        if old:
            brainlake.add_scans(store, old_pattern, name="gm")
        writer = processes.Process(
            target=brainlake.add_scans, args=(store, pattern), kwargs={"name": "gm"}
        )
        writer.start()
        while writer.is_alive() and not list(store.glob("_work/measures/gm/staging-*")):
            time.sleep(0.001)
        return writer

    timed = start(tmp_path / "timed.zarr")
    began = time.monotonic()
    timed.join()
    duration, cut_off = time.monotonic() - began, 0
    for attempt in range(rounds):
        store = tmp_path / f"{attempt}.zarr"
        writer = start(store)
        time.sleep(duration * attempt * chance.uniform(0.8, 1.2) / rounds)
        writer.kill()
        writer.join()
        seen = stored_scans(store)
        assert seen in (as_stored(old), as_stored(new))
        cut_off += seen == as_stored(old)
        cli("verify", store)
        cli("ingest", store, pattern, "--name", "gm")
        assert stored_scans(store) == as_stored(new)
    assert cut_off


def test_where_folders_cannot_be_exchanged_a_cut_off_swap_is_undone(store, monkeypatch):
    monkeypatch.setattr(commit, "exchange", lambda *_: False)
    store_scans(store, "m", VALUES[:20])
    store_scans(store, "m", VALUES)
    # The state between the two renames.
    (store / "measures/m").rename(store / "_work/measures/m/previous")
    assert brainlake.open(store).measures == ["m"]
    assert_array_equal(brainlake.open(store).measure("m"), VALUES)
    store_scans(store, "m", VALUES[:1], entities=[Entities("new")])
    assert_array_equal(xr.open_zarr(store, group="measures/m", consolidated=False).m[:40], VALUES)
    assert [path.name for path in (store / "_work/measures/m").iterdir()] == ["lock"]


def test_a_write_that_runs_out_of_room_changes_nothing(tmp_path, store):
    pattern = save_volumes(tmp_path, range(3), SHAPE)
    brainlake.add_scans(store, pattern, name="gm")
    before = stored_scans(store)
    save_volumes(tmp_path, range(3, 30), SHAPE)

    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    command = [sys.executable, "-m", "brainlake", "ingest", store, pattern, "--name", "gm"]
    done = subprocess.run(command, preexec_fn=limit_file_size, capture_output=True, text=True)
    assert done.returncode == 1
    assert "too large" in done.stderr and "Traceback" not in done.stderr
    assert stored_scans(store) == before
    assert not list(store.glob("_work/measures/gm/staging-*"))


def test_a_second_writer_is_told_who_holds_the_lock(store, monkeypatch):
    monkeypatch.setenv("BRAINLAKE_LOCK_WAIT", "0.1")
    with drafting(store, "measures/m"):
        with pytest.raises(StoreError, match=f"process {os.getpid()}"):
            store_scans(store, "m", VALUES)
        store_scans(store, "other", VALUES)
    assert brainlake.open(store).measures == ["other"]


def test_a_commit_that_slipped_past_the_lock_is_not_overwritten(store, monkeypatch):
    monkeypatch.setattr("brainlake.store.disk.lock._try_lock", lambda _: True)
    monkeypatch.setattr(commit, "_tidy", lambda *_: None)
    with drafting(store, "measures/m") as draft:
        store_scans(store, "m", VALUES)
        with pytest.raises(StoreError, match="despite the lock"):
            draft.publish({})
    assert_array_equal(brainlake.open(store).measure("m"), VALUES)


def test_writers_at_once_lose_nothing(tmp_path, store, processes):
    patterns = [save_volumes(tmp_path / str(n), range(n, 12, 4), SHAPE) for n in range(4)]
    writers = [
        processes.Process(target=brainlake.add_scans, args=(store, p), kwargs={"name": "gm"})
        for p in patterns
    ]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert [writer.exitcode for writer in writers] == [0] * 4
    assert stored_scans(store) == as_stored({n: n for n in range(12)})


def test_readers_during_appends_see_whole_versions(store):
    store_scans(store, "m", VALUES[:28])

    def append():
        for n in range(28, 40):
            store_scans(store, "m", VALUES[n : n + 1], entities=[Entities(label(n))])

    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(append)
        while not writing.done():
            data = brainlake.open(store).measure("m")
            assert_array_equal(data, VALUES[: len(data)])
        writing.result()


def test_a_folder_of_other_files_is_not_made_a_store(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(StoreError, match="not a brainlake store"):
        layout.create_store(tmp_path)
    assert list(tmp_path.iterdir()) == [Path(tmp_path, "thesis.txt")]
