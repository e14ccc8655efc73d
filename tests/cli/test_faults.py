"""Faults of the machine and of paths, for every command rather than one."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import brainlake
from brainlake.pipeline.execution.runner import Runner
from tests.archive.contents import unpack
from tests.archive.make import ANALYSES, MEASURES, commands_of
from tests.archive.simulation import write_files
from tests.support.cohorts import store_scans
from tests.support.commands import leaf_commands
from tests.support.files import save_volumes
from tests.support.phantoms import save_phantom

READING = """
info .
verify .
export . gm_age out
clusters . gm_age
atlas list .
atlas overlap . halves halves
qc . --export out/exclusions.tsv
report . volume_icc --out out/icc.html
"""
# Besides those that made the archive.
WRITING = """
derive alff . bold --name new
derive reho . bold --name new
derive gpdf . bold --name new
derive seed . rest --region pons --name new
derive join . rest --across session --name new
derive average . gm --across session --name new
derive project . gm --name new
sync align . bold --atlas bold_atlas --name new
dwi . dwi/{subject}_dwi.nii --template dwi/sub-01_mask.nii --register none
"""


def writers(store):
    commands = commands_of(MEASURES + ANALYSES + WRITING, store)
    # `run` and `prep` are to find work, and no name is to be taken.
    return [[*words, "--overwrite"] if words[0] != "qc" else words for words in commands]


def files_of(root):
    paths = (path for path in root.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in paths if "_work" not in path.parts}


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    write_files(folder := tmp_path_factory.mktemp("sources"))
    save_phantom(folder / "dwi/sub-01", (6, 6, 6))
    return folder


@pytest.fixture
def at_sources(sources, monkeypatch):
    monkeypatch.chdir(sources)
    monkeypatch.setattr(Runner, "each", lambda *_, **__: pytest.fail("It began to compute."))


def test_these_lists_have_every_command():
    listed = commands_of(READING) + writers(".") + [["demo"], ["serve"], ["link"]]
    assert [c for c in leaf_commands() if not any(tuple(w[: len(c)]) == c for w in listed)] == []


_UNPRIVILEGED = """
import contextlib, io, json, sys
import brainlake
from brainlake.cli.main import main
from brainlake.pipeline.execution.runner import Runner

def run(words):
    with contextlib.redirect_stderr(io.StringIO()) as said, contextlib.redirect_stdout(said):
        return main(words), said.getvalue()

store, reading, writing = json.loads(sys.argv[1])
read = list(map(run, reading))
study = brainlake.open(store)
assert brainlake.glm(study.measure("thickness"), "1").n.max() == 17
assert brainlake.sync_pairwise(study.measure("bold"), "age", pairs=20).attrs["n_pairs"] == 20
linked = [run(["link", "own", store]), run(["glm", "own", "thickness", "1", "--name", "mine"])]
Runner.each = None
print(json.dumps([read + linked, list(map(run, writing))]))
"""


@pytest.mark.slow
def test_a_read_only_store_is_read_and_no_command_computes_for_it(tmp_path, sources, find_tool):
    shutil.copytree(sources, tmp_path, dirs_exist_ok=True)
    store = unpack(tmp_path / "read only")
    subprocess.run(["chmod", "-R", "a-w", store], check=True)
    # Root obeys mode bits only without this capability.
    drop = [find_tool("setpriv"), "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    task = json.dumps([str(store), commands_of(READING, store), writers(store)])
    command = [*drop, sys.executable, "-c", _UNPRIVILEGED, task]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    subprocess.run(["chmod", "-R", "u+w", store], check=True)
    assert done.returncode == 0, done.stderr
    read, written = json.loads(done.stdout)
    assert [said for status, said in read if status] == []
    for words, (status, said) in zip(writers(store), written, strict=True):
        assert status == 1 and "is read-only for you" in said and "brainlake link" in said, words


@pytest.mark.slow
def test_no_command_computes_for_a_full_disk(cli, tmp_path, at_sources, monkeypatch):
    store, usage = unpack(tmp_path), shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=4096))
    for words in writers(store):
        assert "is full" in cli.refuses(*words), words
    assert "gm_age" in cli("info", store)


@pytest.mark.slow
def test_a_disk_that_fills_changes_nothing(cli, tmp_path, sources, monkeypatch):
    def no_room(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    store = unpack(tmp_path)
    before = files_of(store)
    monkeypatch.chdir(sources)
    monkeypatch.setattr(os, "fsync", no_room)
    for words in commands_of(MEASURES + ANALYSES, store):
        if words[0] not in ("prep", "participants"):
            said = cli.refuses(*words, "--overwrite")
            assert "No space left" in said and "Free some space" in said, words
    assert files_of(store) == before
    assert not list(store.glob("_work/**/staging-*"))


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("halves.nii/study.zarr", "is not a folder|There is no store"),
        ("halves.nii", "not a brainlake store"),
        ("gm", "not a brainlake store"),
        ("", "path is empty"),
    ],
)
@pytest.mark.slow
def test_every_command_refuses_a_place_that_is_no_store(cli, sources, at_sources, place, message):
    before = set(sources.rglob("*"))
    others = [["serve", place], ["link", "new", place]]
    for words in commands_of(READING, place) + writers(place) + others:
        said = cli.refuses(*words)
        assert any(text in said for text in message.split("|")), (words, said)
    assert set(sources.rglob("*")) == before


@pytest.mark.slow
def test_only_commands_that_bring_data_make_a_store(cli, tmp_path, at_sources):
    store = tmp_path / "absent/study.zarr"
    for words in commands_of(READING, store) + writers(store):
        if words[0] not in ("ingest", "participants", "dwi", "prep", "run", "atlas"):
            assert "There is no store" in cli.refuses(*words), words
    assert not store.parent.exists()
    cli("participants", store, "participants.tsv")
    assert f"Did you mean {store}?" in cli.refuses("info", store.parent)
    assert f"Did you mean {store}?" in cli.refuses("info", store / "participants")


@pytest.mark.parametrize("name", ["étude à 100% [1] #2", os.fsdecode(b"latin-\xe9")])
def test_odd_characters_in_paths_change_nothing(cli, tmp_path, name):
    if sys.platform == "darwin" and not name.isprintable():
        pytest.skip("macOS has only UTF-8 names")
    store, pattern = tmp_path / name / "a b.zarr", save_volumes(tmp_path / name, range(4))
    cli("ingest", store, pattern, "--name", "gm")
    assert "4 unchanged" in cli("ingest", store, pattern, "--name", "gm")
    cli("glm", store, "gm", "1", "--name", "mean")
    cli("export", store, "mean", store.parent / "out")
    moved = store.rename(tmp_path / "moved")
    assert "OK" in cli("verify", moved) and "current" in cli("info", moved)
    assert brainlake.open(moved).result("mean").n.min() == 4


@pytest.mark.slow
def test_output_survives_a_locale_without_accents(tmp_path):
    store = unpack(tmp_path / "é")
    command = [sys.executable, "-m", "brainlake", "info", store]
    said = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb"\xe9" in said


@pytest.mark.slow
def test_reading_leaves_no_trace_in_a_store(cli, tmp_path, monkeypatch):
    store = unpack(tmp_path)
    monkeypatch.chdir(tmp_path)
    before = {path: path.stat().st_mtime_ns for path in Path(store).rglob("*")}
    for words in commands_of(READING, store)[:-1]:
        cli(*words)
    assert {path: path.stat().st_mtime_ns for path in Path(store).rglob("*")} == before


@pytest.mark.slow
def test_kernels_load_where_neither_the_package_nor_a_home_can_be_written(tmp_path):
    """Numba itself is made to find only the folder that NUMBA_CACHE_DIR names."""
    script = """
import os, numba.core.caching as caching
caching.CacheImpl._locator_classes = caching.CacheImpl._locator_classes[:1]
os.access = lambda *_: False
import brainlake.spaces.weights.geodesics
print(os.environ["NUMBA_CACHE_DIR"])
"""
    folder = subprocess.check_output([sys.executable, "-c", script], text=True).strip()
    assert "brainlake-kernels-" in folder and not Path(folder).exists()


def test_what_is_no_path_or_no_condition_is_named_in_python(store):
    store_scans(store, "m", np.ones((2, 2)))
    data = brainlake.open(store).measure("m")
    with pytest.raises(TypeError, match="Study or its path, not a DataArray"):
        brainlake.qc(data)
    with pytest.raises(TypeError, match="`where` is text"):
        brainlake.open(store).measure("m", where=data.subject == "sub-000")
    with pytest.raises(brainlake.BrainlakeError, match=r"Did you mean .*study\.zarr"):
        brainlake.open(store.with_suffix(""))
