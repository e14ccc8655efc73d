"""What is written today, against the format's page and the Zarr specification."""

import hashlib
import json
import re
import struct
from pathlib import Path

import google_crc32c
import numpy as np
import pytest
import xarray as xr
import zarr
from numcodecs import Blosc
from numpy.testing import assert_array_equal

import brainlake
from brainlake.errors import StoreError
from brainlake.pipeline.execution.runner import Runner
from brainlake.store import layout
from brainlake.store.disk.shards import ShardedArray
from brainlake.store.identifiers import Entities
from brainlake.store.measures import slabs
from brainlake.store.measures.chunking import choose_chunking
from brainlake.store.measures.reading import open_measure
from tests.archive.contents import unpack
from tests.support.cohorts import store_scans
from tests.support.files import (
    AFFINE,
    label,
    save_table,
    save_volume,
    save_volumes,
    simulated_volume,
)

VALUES = np.random.default_rng(0).normal(size=(70, 5000)).astype(np.float32)


@pytest.fixture
def study(store):
    store_scans(store, "m", VALUES)
    return brainlake.open(store)


def test_a_shard_decodes_as_the_specification_says(study):
    def checked(raw):
        assert struct.unpack("<I", raw[-4:]) == (google_crc32c.value(raw[:-4]),)
        return raw[:-4]

    shard = (study.path / "measures/m/m/c/2/0").read_bytes()
    index = struct.unpack("<4Q", checked(shard[-36:]))
    chunk = np.frombuffer(Blosc().decode(checked(shard[index[2] :][: index[3]])), "<f4")
    expected = np.full((32, 4096), np.nan, np.float32)
    expected[:6, : 5000 - 4096] = VALUES[64:, 4096:]
    assert_array_equal(chunk.reshape(32, 4096), expected)


def test_a_users_zarr_settings_change_nothing_and_codecs_are_the_archives(tmp_path, store):
    settings = {"array.order": "F", "array.write_empty_chunks": False, "default_zarr_format": 2}
    with zarr.config.set(settings | {"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}):
        store_scans(store, "volume", VALUES[:36, :5])
        assert_array_equal(brainlake.open(store).measure("volume"), VALUES[:36, :5])
    for node in ("volume", "subject", "session"):
        paths = (root / "measures/volume" / node for root in (store, unpack(tmp_path)))
        new, old = (json.loads((path / "zarr.json").read_text()) for path in paths)
        assert new == old


def test_fingerprints_are_as_the_page_defines_them(study, tmp_path):
    ids, age = [label(n) for n in range(70)], np.arange(70.0)
    table = {"id": ids[::-1], "age": ["n/a", *age[-2::-1]], "site": ["n/a", *"ab" * 34, "a"]}
    brainlake.add_participants(study, save_table(tmp_path / "p.tsv", table))
    found = brainlake.glm(study.measure("m")[::-1, :2], "age + site", test="age").inputs[0]
    contents = {"age": np.append(age[:-1], np.nan).astype("<f8").tobytes()}
    contents["site"] = "\0".join([*"ab" * 34, "a", ""]).encode()
    digests = {name: hashlib.sha256(raw).hexdigest()[:32] for name, raw in contents.items()}
    assert found["fingerprint"]["columns"] == digests


def test_the_page_names_every_kind_of_group():
    page = next(Path(__file__).parents[2].glob("docs/**/store-format.md")).read_text()
    named = {re.sub("<.*>", "*", name) for name in re.findall("`([^`\\n]+)`", page)}
    assert set(layout.GROUPS) <= named


def test_a_users_dataset_reads_the_same_everywhere(study):
    coords = {"site": ("x", np.array(["Zürich", np.nan], object)), "âge": ("x", [1.5, np.inf])}
    saved = xr.Dataset({"flag": ("x", [True, False]), "count": 3, "a/b": ("y", [])}, coords)
    study.save("own", saved)
    expected = saved.assign_coords(site=("x", ["Zürich", ""]))
    xr.testing.assert_equal(study.result("own"), expected)
    plain = xr.open_zarr(study.path / "results/own")
    xr.testing.assert_equal(plain.rename({"a%2Fb": "a/b"}), expected)
    with pytest.raises(StoreError, match="'when' holds datetime64"):
        study.save("dated", xr.Dataset({"when": ("x", np.array(["2020-01-01"], "M8[s]"))}))


@pytest.mark.parametrize("value", [16, "raw", ["a"], {"a": 1}])
def test_a_users_attributes_may_have_familiar_names(cli, study, value):
    names = ("subjects", "inputs", "coordinates", "kind", "measure", "formula", "written")
    study.save("own", xr.Dataset({"a/b": ("x", [1])}, attrs=dict.fromkeys(names, value)))
    assert study.result("own").attrs["inputs"] == value
    assert study.info()["results"]["own"]["variables"] == ["a/b"]
    assert "current" in cli("info", study.path)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
def test_metadata_that_a_user_consolidated_hides_no_later_commit(cli, study):
    xr.Dataset({"mine": ("x", [1])}).to_zarr(study.path, group="notes", mode="a")
    assert "consolidated_metadata" in json.loads((study.path / "zarr.json").read_text())
    store_scans(study.path, "m", VALUES[:1], entities=[Entities("new")])
    with pytest.warns(RuntimeWarning, match="consolidated"):
        assert xr.open_zarr(study.path, group="measures/m").sizes["subject"] == 71
    assert "OK" in cli("verify", study.path)


def test_a_scan_on_another_grid_is_not_appended(cli, tmp_path, store):
    ingest = "ingest", store, save_volumes(tmp_path, range(2)), "--name", "gm"
    cli(*ingest)
    before = (store / "measures/gm/zarr.json").read_bytes()
    for number in range(2):
        (tmp_path / f"{label(number)}_gm.nii.gz").unlink()
    save_volume(tmp_path / "sub-002_gm.nii.gz", simulated_volume(2), AFFINE + np.eye(4, k=3))
    assert "another grid" in cli.refuses(*ingest)
    assert (store / "measures/gm/zarr.json").read_bytes() == before


def test_each_file_has_one_writing_task(store, monkeypatch):
    written, write = [], slabs._write_slab
    monkeypatch.setattr(slabs, "_write_slab", lambda *a: written.extend(a[1].files) or write(*a))
    monkeypatch.setattr(Runner, "concurrency", lambda *_: 3)
    store_scans(store, "m", VALUES)
    assert sorted(written) == ["c/0/0", "c/1/0", "c/2/0"]
    array = ShardedArray.at(store / "elsewhere", open_measure(store, "m").metadata)
    with pytest.raises(ValueError, match="starts inside a shard"):
        array.write([slice(16, 48), slice(0, 5000)], VALUES[:32])


@pytest.mark.parametrize(
    ("frames", "locations", "files"),
    [(None, 91_282, 313), (None, 2_000_000, 625), (200, 400, 313), (300, 91_282, 10_000)],
)
def test_ten_thousand_scans_make_few_files(frames, locations, files):
    shape = [10_000, *[frames] * bool(frames), locations]
    assert np.ceil(np.divide(shape, choose_chunking(frames, locations).shards)).prod() == files


def test_a_link_follows_its_base_once_told_where_it_went(cli, study, tmp_path):
    cli("link", tmp_path / "mine", study.path)
    cli("glm", tmp_path / "mine", "m", "1", "--name", "mean")
    mine, base = (tmp_path / "mine").rename(tmp_path / "ours"), tmp_path / "moved"
    assert "current" in cli("info", mine)
    study.path.rename(base)
    assert f"brainlake link {mine} NEW_PLACE" in cli.refuses("info", mine)
    cli("link", mine, base)
    assert "current" in cli("info", mine)
    base.rename(tmp_path / "aside")
    assert "circle" in cli.refuses("info", mine.rename(base))
