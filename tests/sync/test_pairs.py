"""Pair lists, pair distances and their place in the store."""

import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from brainlake.errors import BrainlakeWarning
from brainlake.pipeline.sync import pair_tasks
from brainlake.pipeline.sync.pairwise import sync_pairwise
from brainlake.stats.sync.pair_list import choose_pairs
from brainlake.store.measures.reading import ScanReader
from tests.support.cohorts import cohort, store_scans
from tests.support.resting import (
    correlations,
    kept_distances,
    pair_distance,
    resting,
    resting_study,
    unit,
)

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.errors.BrainlakeWarning")


@settings(max_examples=300)
@given(n=st.integers(2, 60), share=st.floats(0, 1), seed=st.integers(0, 3))
def test_pairs_are_distinct_and_balanced(n, share, seed):
    count = max(1, round(share * n * (n - 1) / 2))
    pairs = choose_pairs(n, count, seed)
    assert len({frozenset(pair) for pair in pairs.tolist() if pair[0] != pair[1]}) == count
    assert len(pairs) == count and np.ptp(np.bincount(pairs.ravel(), minlength=n)) <= 1


def test_every_pair_is_as_likely_to_be_drawn():
    drawn = np.sort(np.concatenate([choose_pairs(8, 10, seed) for seed in range(1400)]))
    counts = np.unique(drawn, axis=0, return_counts=True)[1]
    assert len(counts) == 28 and abs(counts - 500).max() < 70


@pytest.mark.parametrize(
    ("frames", "size", "memory"), [(12, 90, None), (20, 17_500, "1MB"), (130, 1100, None)]
)
def test_distances_are_scipys(store, frames, size, memory):
    scans = resting(5, frames, size)
    result = sync_pairwise(resting_study(store, scans).measure("rest"), memory=memory)
    found = kept_distances(store, result)
    assert len(found) == 10
    for (a, b), values in found.items():
        assert_allclose(values, expected := pair_distance(scans[a], scans[b]), atol=5e-5)
        assert result.distance[a, b] == pytest.approx(expected.mean() ** 0.5, rel=1e-5)
    assert_allclose(result.mean_distance, np.mean(list(found.values()), axis=0), atol=1e-6)
    assert not list(store.glob("_work/scratch/*"))


def test_the_low_rank_path_agrees_with_the_full_one(store):
    scans = [*resting(3, 60, 3000, band=10), resting(1, 60, 3000, seed=1, band=14)[0]]
    # Late in one scan, a single location holds a little of what the filter took from the rest.
    scans[1][:, 2900] += 0.1 * np.cos(np.pi * np.arange(60))
    rest = resting_study(store, scans).measure("rest")
    with pytest.warns(BrainlakeWarning, match="temporal rank runs from 20 to 28"):
        low = sync_pairwise(rest)
    full = sync_pairwise(rest, rank=60)
    assert full.attrs["temporal_rank"] == [59, 59] and not full.attrs["notes"]
    found, whole = kept_distances(store, low), kept_distances(store, full)
    for (a, b), values in found.items():
        assert_allclose(values, whole[a, b], atol=1e-4)
        assert_allclose(values, pair_distance(scans[a], scans[b]), atol=1e-4)


def test_a_rank_is_a_stated_approximation():
    data = cohort(resting(4, 40, 3000, noise=0.3))
    with pytest.warns(BrainlakeWarning, match=r"keeps 8\d.\d% to \d\d.\d% of a scan's variance"):
        rough = sync_pairwise(data, rank=6)
    exact = sync_pairwise(data)
    assert 0 < (rough.mean_distance - exact.mean_distance).mean() < 0.05
    parts = [np.linalg.svd(unit(scan), full_matrices=False) for scan in data.values]
    cut = [strengths[:6, None] * maps[:6] for _, strengths, maps in parts]
    expected = [2 - 2 * correlations(a, b) for a, b in itertools.combinations(cut, 2)]
    assert_allclose(rough.mean_distance, np.mean(expected, axis=0), atol=2e-5)


def test_lengths_censoring_and_dead_locations(store):
    scans = list(resting(4, 24, 2500))
    scans[0], scans[1][[0, 7]], scans[2][:, 5], scans[3][4, 2400] = scans[0][:21], np.nan, 3, np.inf
    scans[3][:, 1024:2048] = np.nan
    dead = [5, 2400, *range(1024, 2048)]
    result = sync_pairwise(resting_study(store, scans).measure("rest"))
    assert (result.attrs["frames"], result.attrs["locations"]["incomplete"]) == (21, len(dead))
    clean = [np.delete(s[np.isfinite(s).any(axis=1)][:21], dead, axis=1) for s in scans]
    for (a, b), values in kept_distances(store, result).items():
        assert np.isnan(values[dead]).all()
        assert_allclose(np.delete(values, dead), pair_distance(clean[a], clean[b]), atol=2e-5)


def test_scans_are_read_once_and_not_again_for_another_variable(cli, store, monkeypatch):
    scans, read = resting(12, size=40_000, frames=8), []
    age = [*range(11), ""]
    study = resting_study(store, scans, score=np.arange(12) % 5, age=age)
    plain = ScanReader.__getitem__

    def counting(reader, key):
        read.append((values := plain(reader, key)).size)
        return values

    monkeypatch.setattr(ScanReader, "__getitem__", counting)
    words = "sync", "pairwise", store, "rest"
    assert "kept for other tests" in cli(*words, "score", "--name", "a", "--permutations", 9)
    assert scans.size <= sum(read) < 2 * scans.size
    read.clear()
    said = cli(*words, "age", "--name", "b", "--permutations", 9, "--seed", 4)
    assert "reused" in said and "all 55 pairs" in said and "missing age" in said and not read
    assert "every checksum matches" in cli("verify", store)

    store_scans(store, "rest", [scans[5]])
    assert study.info()["results"]["a"]["stale"]
    assert "kept for other tests" in cli(*words, "--name", "c")
    assert len(list(store.glob("pairs/*/"))) == 1 and study.result("c").distance[0, 5] < 2e-3


def test_values_changed_in_python_never_meet_kept_distances(store):
    scans = resting(4)
    rest = resting_study(store, scans).measure("rest")
    sync_pairwise(rest)
    changed = sync_pairwise(rest.isel(time=slice(0, 12)))
    assert changed.attrs["pairs_group"] is None and len(list(store.glob("pairs/*/"))) == 1
    expected = pair_distance(scans[0, :12], scans[1, :12]).mean() ** 0.5
    assert changed.distance[0, 1] == pytest.approx(expected, rel=1e-5)


def test_damaged_distances_are_reported(cli, store):
    resting_study(store, resting(4))
    cli("sync", "pairwise", store, "rest", "--name", "a")
    shard = next(store.glob("pairs/*/distance/c/0/0"))
    content = bytearray(shard.read_bytes())
    content[40] ^= 1
    shard.write_bytes(content)
    assert "computed again" in cli.refuses("sync", "pairwise", store, "rest", "--name", "b")
    assert "distance/c/0/0" in cli.refuses("verify", store)


def test_an_interrupted_run_keeps_its_finished_pairs(cli, store, monkeypatch):
    scans, started = resting(6), []
    study = resting_study(store, scans)
    plain = pair_tasks.PairJob.__call__

    def interrupted_once(job, band):
        started.append(band.start)
        if len(started) == 3:
            raise KeyboardInterrupt
        return plain(job, band)

    monkeypatch.setattr(pair_tasks, "_MOST_PAIRS", 3)
    monkeypatch.setattr(pair_tasks.PairJob, "__call__", interrupted_once)
    words = "sync", "pairwise", store, "rest", "--name", "a", "--workers", 1
    cli.refuses(*words)
    assert not list(store.glob("pairs/*/"))
    cli(*words)
    assert len(started) == 6
    for (a, b), values in kept_distances(store, study.result("a")).items():
        assert_allclose(values, pair_distance(scans[a], scans[b]), atol=2e-5)


@pytest.mark.slow
def test_a_cluster_gives_what_threads_give(cli, store):
    study = resting_study(store, resting(8, size=2500), score=range(8))
    cluster = "--cluster", "local", "--workers", 2
    test = "score", "--permutations", 200
    cli("sync", "pairwise", store, "rest", *test, "--name", "far", *cluster)
    cli("sync", "atlas", store, "rest", "--name", "atlas", "--sweeps", 2, *cluster)
    cli("sync", "distance", store, "rest", "--name", "far", *cluster)
    cli("sync", "distance", store, "rest", "--name", "near")
    near = sync_pairwise(study.measure("rest").compute(), "score", permutations=200, workers=1)
    xr.testing.assert_allclose(study.result("far"), near, atol=1e-5)
    assert_allclose(study.measure("far"), study.measure("near"), atol=1e-6)
