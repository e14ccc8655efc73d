import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import brainlake
from brainlake.pipeline.derive.connectivity import connectivity
from brainlake.pipeline.derive.runs import average, join
from brainlake.store.identifiers import Entities
from tests.support.cohorts import store_scans
from tests.support.files import save_table
from tests.support.series import bold

WHO = [
    Entities("a", "1", run="10"),
    Entities("b", "1"),
    Entities("a", "1", run="9"),
    Entities("a", "2"),
]
SERIES = [bold(length, 4, length) for length in (12, 9, 15, 10)]


def test_maps_are_averaged_over_the_runs_that_have_a_value(cli, store, tmp_path):
    maps = np.float32([[1, 2, np.nan], [5, 5, 5], [3, np.nan, np.nan], [8, 8, 8]])
    store_scans(store, "m", list(maps), entities=WHO)
    visits = {"id": "aab", "session": "121", "age": [30, 32, 50], "sex": "FFM"}
    cli("participants", store, save_table(tmp_path / "p.tsv", visits))
    study = brainlake.open(store)
    cli("derive", "average", store, "m", "--name", "mean")
    assert list(study.measure("mean").subject) == ["a_ses-1", "a_ses-2", "b_ses-1"]
    assert_array_equal(study.measure("mean"), [[2, 2, np.nan], maps[3], maps[1]])
    people = average(study.measure("m"), across="session")
    assert_array_equal(people, [[4, 5, 8], maps[1]])
    assert_array_equal(people.age, [np.nan, 50])
    assert list(people.sex) == ["F", "M"] and list(people.subject) == ["a", "b"]

    store_scans(store, "m", [maps[3]], entities=[Entities("b", "1", run="2")])
    assert "1 replaced, 2 unchanged" in cli("derive", "average", store, "m", "--name", "mean")


@pytest.mark.parametrize("standardize", [False, True])
def test_runs_are_joined_in_order_without_their_means(store, standardize):
    series = [scan.copy() for scan in SERIES]
    series[0][3] = np.nan
    store_scans(store, "rest", series, entities=WHO)
    study = brainlake.open(store)
    study.save("joined", join(study.measure("rest"), standardize=standardize))
    joined, runs = study.measure("joined"), [series[2].astype(float), series[0].astype(float)]
    assert list(joined.n_frames) == [27, 10, 9] and (joined.tr == 2).all()
    levelled = [
        stats.zscore(run, ddof=1, nan_policy="omit") if standardize else run - np.nanmean(run, 0)
        for run in runs
    ]
    assert_allclose(joined[0], np.concatenate(levelled), atol=1e-3)


def test_lazy_connectomes_can_be_averaged(store):
    store_scans(store, "rest", SERIES, entities=WHO)
    each = connectivity(brainlake.open(store).measure("rest"))
    assert_allclose(average(each)[0], each.values[[0, 2]].mean(axis=0), 1e-6)


def test_runs_that_do_not_go_together_are_named(cli, store):
    store_scans(store, "rest", SERIES[:2], entities=WHO[:2])
    store_scans(store, "rest", SERIES[2:3], entities=WHO[2:3])
    said = cli.refuses("derive", "average", store, "rest", "--name", "x")
    assert "a_ses-1: has runs of 15, 12 frames" in said
    store_scans(store, "rest", SERIES[2:3], entities=WHO[2:3], tr=0.8)
    assert "different TRs" in cli.refuses("derive", "join", store, "rest", "--name", "x")
