import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import brainlake
from brainlake.errors import DamagedStoreError, StoreError
from brainlake.store.identifiers import Entities
from brainlake.store.measures import chunking
from brainlake.store.measures.reading import open_measure
from tests.support.cohorts import store_scans
from tests.support.files import label

VALUES = np.random.default_rng(0).normal(size=(70, 5000)).astype(np.float32)


def plain(store, group):
    return xr.open_zarr(store, group=group, consolidated=False)


@given(st.data())
def test_any_appends_and_replacements_read_back_under_any_chunking(data):
    random = np.random.default_rng(0)
    size, series = data.draw(st.integers(1, 40)), data.draw(st.booleans())
    expected = {}
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunking, "_CHUNK_VALUES", data.draw(st.sampled_from([32, 256])))
        patch.setattr(chunking, "_SHARD_VALUES", data.draw(st.sampled_from([64, 256, 8192])))
        root = Path(folder)
        for _ in range(data.draw(st.integers(1, 3))):
            numbers = data.draw(st.lists(st.integers(0, 12), min_size=1, unique=True))
            shapes = [(data.draw(st.integers(2, 9)), size) if series else size for _ in numbers]
            scans = [random.random(shape, np.float32) for shape in shapes]
            store_scans(root, "m", scans, entities=[Entities(label(n)) for n in numbers])
            expected |= dict(zip(map(label, numbers), scans, strict=True))

        outside = plain(root, "measures/m")["m"].load()
        assert list(outside["subject"].values) == list(expected)
        for stored, scan in zip(outside.values, expected.values(), strict=True):
            assert_array_equal(stored[: len(scan)], scan)
            assert np.isnan(stored[len(scan) :]).all()
        assert_array_equal(brainlake.open(root).measure("m"), outside)
        rows = data.draw(st.lists(st.integers(0, len(expected) - 1), min_size=1))
        reader = open_measure(root, "m").reader(np.array(rows))
        key = tuple(data.draw(st.slices(length)) for length in reader.shape)
        assert_array_equal(reader[key], outside.values[rows][:, : reader.shape[1]][key])


def test_xarray_opens_everything_without_brainlake(store):
    store_scans(store, "m", VALUES)
    study = brainlake.open(store)
    study.save("mean", brainlake.glm(study.measure("m"), "1"))
    script = f"""
import sys, warnings, xarray as xr
warnings.simplefilter("error")
tree = xr.open_datatree({str(store)!r}, engine="zarr", consolidated=False)
assert tree.attrs == {{"brainlake_format": 1}}
assert list(tree["measures/m"].data_vars) == ["m"]
warnings.simplefilter("ignore")
result = xr.open_zarr({str(store)!r}, group="results/mean")
print(float(tree["measures/m/m"].sel(subject="sub-003", region="8")), float(result.beta[7]))
assert "brainlake" not in sys.modules
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    expected = [VALUES[3, 7], VALUES[:, 7].mean(dtype=float)]
    assert [float(word) for word in printed.stdout.split()] == pytest.approx(expected)


def test_adding_a_scan_rewrites_only_its_slab(store):
    store_scans(store, "m", VALUES[:69])

    def inodes():
        return [(store / f"measures/m/m/c/{slab}/0").stat().st_ino for slab in range(3)]

    before = inodes()
    store_scans(store, "m", VALUES[69:], entities=[Entities("a-much-longer-identifier")])
    assert [a == b for a, b in zip(before, inodes(), strict=True)] == [True, True, False]
    assert plain(store, "measures/m")["subject"].values[-1] == "a-much-longer-identifier"


def test_an_open_measure_survives_an_append_but_not_a_replacement(store):
    store_scans(store, "m", VALUES[:10])
    data = brainlake.open(store).measure("m")
    store_scans(store, "m", VALUES[10:11], entities=[Entities("new")])
    assert_array_equal(data, VALUES[:10])
    store_scans(store, "m", VALUES[11:12])
    with pytest.raises(StoreError, match="replaced while they were in use"):
        data.compute()


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "removed": Path.unlink,
    "emptied": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-5]),
    "flipped": flip_a_byte,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("file", ["m/c/1/0", "subject/c/0", "region/c/0"])
def test_damage_is_found_and_never_read_as_missing_values(cli, store, damage, file):
    store_scans(store, "m", VALUES)
    assert "OK" in cli("verify", store)
    DAMAGE[damage](store / "measures/m" / file)
    assert file in cli.refuses("verify", store)
    with pytest.raises(DamagedStoreError):
        brainlake.open(store).measure("m").compute()
    with pytest.raises(DamagedStoreError):
        open_measure(store, "m", locations=True).reader()[40, 2500]
    assert "measures/m" in cli.refuses("glm", store, "m", "1", "--name", "r")


def test_verify_names_scans_whose_files_were_swapped(cli, store):
    store_scans(store, "m", VALUES)
    chunks = store / "measures/m/m/c"
    (chunks / "1/0").write_bytes((chunks / "0/0").read_bytes())
    assert "sub-032" in cli.refuses("verify", store)


def test_a_result_with_a_missing_chunk_is_refused(cli, store):
    store_scans(store, "m", VALUES)
    cli("glm", store, "m", "1", "--name", "r")
    (store / "results/r/p/c/0").unlink()
    assert "results/r/p/c/0" in cli.refuses("verify", store)
    with pytest.raises(DamagedStoreError):
        brainlake.open(store).result("r")


def test_scans_that_are_all_nan_are_not_damage(cli, store):
    store_scans(store, "m", np.full((3, 10), np.nan, np.float32))
    assert "OK" in cli("verify", store)


def test_a_newer_format_is_refused(cli, store):
    store_scans(store, "m", VALUES[:2])
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["brainlake_format"] = 99
    (store / "zarr.json").write_text(json.dumps(metadata))
    assert "Upgrade brainlake" in cli.refuses("info", store)
    with pytest.raises(StoreError, match="format 99"):
        store_scans(store, "other", VALUES[:2])
