import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import brainlake
from brainlake.pipeline.analysis.blocks import BlockSource, MemoryNeed, cut_into_blocks
from brainlake.pipeline.execution.runner import Runner
from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace
from tests.support.cohorts import store_scans
from tests.support.files import label, save_table

N, V = 70, 9000
MODEL = {"formula": "age + score", "test": "age", "permutations": 200}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("blocks"), np.random.default_rng(0)
    age, score = random.uniform(20, 80, (2, N)).round(2)
    values = random.normal(10, 1, (N, V)) + np.outer(age, np.linspace(0, 0.03, V))
    store_scans(folder / "s.zarr", "m", np.float32(values))
    ids = [label(n) for n in range(N)]
    table = save_table(folder / "p.tsv", {"participant_id": ids, "age": age, "score": score})
    brainlake.add_participants(folder / "s.zarr", table)
    return brainlake.open(folder / "s.zarr")


def assert_same(fit, expected):
    assert_allclose(fit.t, expected.t, rtol=1e-9, atol=1e-9)
    assert_allclose(fit.attrs["null_max"], expected.attrs["null_max"], rtol=1e-5)
    assert_allclose(fit.p_fwe, expected.p_fwe, atol=1.01 / 201)


@pytest.mark.parametrize(("memory", "workers"), [("2MB", 1), ("30MB", 3), ("4GB", 2)])
def test_any_block_size_gives_statsmodels_t_and_the_same_null(study, memory, workers):
    data = study.measure("m", where="score > 30")
    fit = brainlake.glm(data, **MODEL, memory=memory, workers=workers)
    design = sm.add_constant(np.column_stack([data["age"], data["score"]]))
    columns = np.r_[0:V:211, 4095, 4096, V - 1]
    stored = data.values.astype(np.float64)
    expected = [sm.OLS(stored[:, column], design).fit().tvalues[1] for column in columns]
    assert_allclose(fit.t[columns], expected, rtol=1e-6)
    assert_same(fit, brainlake.glm(data.compute(), **MODEL))


@pytest.mark.parametrize("memory", ["10MB", "4GB"])
def test_a_users_own_transform_and_selection_work_as_input(study, memory):
    data = np.log(study.measure("m")).isel(subject=slice(None, 10, -1), region=slice(5, 6000))
    assert_same(
        brainlake.glm(data.T, **MODEL, memory=memory), brainlake.glm(data.compute(), **MODEL)
    )


def test_a_mask_equals_selecting_its_locations(study):
    data, inside = study.measure("m"), np.arange(V) % 3 == 0
    inside[4096:8192] = False
    fit = brainlake.glm(data, **MODEL, mask=inside)
    assert_same(fit.isel(region=inside), brainlake.glm(data.isel(region=inside), **MODEL))
    assert np.isnan(fit.p[~inside]).all()


def test_an_active_client_is_used_and_changes_nothing(study):
    expected = brainlake.glm(study.measure("m"), **MODEL)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with Client(n_workers=2, **options) as client:
        assert_same(brainlake.glm(study.measure("m"), **MODEL), expected)
        assert_same(brainlake.glm(study.measure("m") + 0, **MODEL), expected)
        ran = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(ran.values()) > 4


def test_peak_memory_does_not_grow_with_the_study(tmp_path):
    space, random, peaks = (
        VoxelSpace(Grid.of((50, 40, 10), np.eye(4))),
        np.random.default_rng(0),
        [],
    )
    for n in (300, 1500):
        store_scans(tmp_path / str(n), "m", random.random((n, space.size), np.float32), space)
        data = brainlake.open(tmp_path / str(n)).measure("m")
        brainlake.glm(data[:, :10], "1")
        tracemalloc.start()
        brainlake.glm(data, "1", memory="80MB", workers=2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0] < data.nbytes / 4


@given(
    st.integers(1, 500), st.integers(1, 30_000), st.integers(1, 5000), st.integers(10**5, 10**10)
)
def test_blocks_cover_every_location_once(n, size, alignment, memory):
    source = BlockSource(np.broadcast_to(np.float32(0), (n, size)), np.arange(n), alignment)
    blocks = cut_into_blocks([source], Runner(memory, 2), MemoryNeed(copies=2))
    assert [i for block in blocks for i in range(block.start, block.stop)] == list(range(size))
