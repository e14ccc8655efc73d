"""What Dask is sent, and how its workers are used."""

import pickle
import threading
from contextlib import chdir, nullcontext
from functools import partial

import numpy as np
import pytest
import threadpoolctl
from distributed import Client, LocalCluster

import brainlake
from brainlake.errors import BrainlakeError
from brainlake.pipeline.execution import dask_clusters, memory
from brainlake.pipeline.execution.runner import Runner
from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace
from brainlake.store.jobs import tasks
from tests.support.cohorts import store_scans
from tests.support.files import save_volumes

ON_LOOPBACK = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
ON_LOOPBACK |= {"host": "127.0.0.1"}


def blas_threads(_):
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture
def threads_only():
    """A cluster in this process, whose workers no launcher has given thread limits."""
    limits = threadpoolctl.threadpool_info()
    with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **ON_LOOPBACK) as cluster:
        yield cluster
    with threadpoolctl.threadpool_limits(None):
        threadpoolctl.threadpool_limits(limits)


def test_tasks_get_one_blas_thread_on_every_scheduler(threads_only):
    before = blas_threads(0)
    assert Runner().map(blas_threads, [0, 1], "Asking") == [{1}, {1}]
    assert blas_threads(0) == before
    with Client(threads_only):
        assert Runner().map(blas_threads, [0, 1], "Asking") == [{1}, {1}]


def test_the_limit_is_set_in_each_thread_for_libraries_that_need_it(threads_only, monkeypatch):
    limited = set()
    monkeypatch.setattr(tasks, "threadpool_limits", lambda *_: limited.add(threading.get_ident()))
    for client in (nullcontext, partial(Client, threads_only)):
        limited.clear()
        with client():
            used = Runner(workers=2).map(lambda _: threading.get_ident(), range(8), "Asking")
        assert set(used) <= limited


def test_a_glm_sends_one_small_task_per_block_and_no_values(store, monkeypatch):
    space = VoxelSpace(Grid.of((64, 64, 32), np.eye(4)))
    store_scans(store, "m", np.random.default_rng(0).random((32, space.size), np.float32), space)
    data, sent, each = brainlake.open(store).measure("m"), [], Runner.each

    def measuring(self, work, items, *others, **options):
        sent.append((len(items), len(pickle.dumps(work)) + len(pickle.dumps(items))))
        return each(self, work, items, *others, **options)

    monkeypatch.setattr(Runner, "each", measuring)
    brainlake.glm(data, "1", workers=2)
    ((tasks, size),) = sent
    # A flag per location for the mask, against 128 bytes of values and 20 of coordinates.
    assert 1 < tasks <= 32 and size < 2 * space.size


@pytest.mark.slow
def test_a_scheduler_of_ones_own_is_used_from_any_folder(cli, tmp_path, store):
    save_volumes(tmp_path / "maps", range(40))
    with LocalCluster(n_workers=1, threads_per_worker=2, **ON_LOOPBACK) as cluster:
        far = "--cluster", cluster.scheduler_address
        with chdir(tmp_path):
            cli("ingest", store.name, "maps/{subject}_gm.nii.gz", "--name", "gm", *far)
            cli("glm", store.name, "gm", "1", "--name", "far", *far)
        with Client(cluster) as client:
            ran = client.run(lambda dask_worker: dask_worker.state.executed_count)
    cli("glm", store, "gm", "1", "--name", "near")
    assert sum(ran.values()) > 4
    assert brainlake.open(store).result("far").equals(brainlake.open(store).result("near"))


def test_workers_with_another_release_are_refused(cli, store, threads_only, monkeypatch):
    store_scans(store, "m", np.ones((2, 2)))
    monkeypatch.setattr(dask_clusters, "__version__", "99")
    said = cli.refuses("verify", store, "--cluster", threads_only.scheduler_address)
    assert f"need brainlake 99, but have: {brainlake.__version__}" in said


def test_a_scheduler_that_goes_away_is_explained(threads_only):
    def close(*_):
        threads_only.close()

    with Client(threads_only, timeout=1), pytest.raises(BrainlakeError, match="has gone"):
        Runner().each(abs, range(200), close, "Working")


@pytest.mark.slow
def test_a_local_cluster_listens_on_loopback_only():
    with brainlake.dask_cluster("local", workers=1) as client:
        scheduler = client.cluster.scheduler
        sockets = [s.getsockname()[0] for s in scheduler.http_server._sockets.values()]
        addresses = [scheduler.address, *scheduler.workers]
    assert sockets == ["127.0.0.1"] and all("//127.0.0.1:" in text for text in addresses)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_default_budget_respects_the_limit_of_a_queues_job(tmp_path, monkeypatch, line, file):
    (tmp_path / "own").write_text(f"{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000000\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_budget(None) == 500_000_000
