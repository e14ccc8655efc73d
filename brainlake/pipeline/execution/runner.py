"""Runs independent tasks through Dask: on the active client if there is one, else on threads."""

import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from contextvars import ContextVar
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import dask.threaded
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from brainlake.errors import BrainlakeError, warn
from brainlake.pipeline.execution.memory import INTERPRETER_BYTES, memory_budget
from brainlake.pipeline.execution.progress import Step
from brainlake.store.jobs.checkpoints import active_checkpoints, content_key
from brainlake.store.jobs.tasks import Item, Outcome, limit_blas, thread_pool

# What a job queue will provide once all its jobs have started.
PLANNED_THREADS: ContextVar[int] = ContextVar("planned_threads", default=0)
_PREPARING = threading.Lock()


class Runner:
    """Runs independent tasks within a memory budget, on threads or the active Dask cluster.

    `memory` bounds this process, or each worker process of a cluster.
    """

    def __init__(self, memory: str | int | None = None, workers: int | None = None) -> None:
        if workers is not None and workers < 1:
            raise BrainlakeError(f"--workers must be 1 or more, not {workers}.")
        self.client = _active_client()
        self.memory = memory_budget(memory)
        # How many tasks run at once: `workers` in all, and `threads` in one process.
        self.workers = self.threads = workers or CPU_COUNT
        if self.client:
            found = list(self.client.scheduler_info(n_workers=-1)["workers"].values())
            self.threads = max((worker["nthreads"] for worker in found), default=1)
            present = sum(worker["nthreads"] for worker in found)
            self.workers = PLANNED_THREADS.get() or max(workers or 1, present)
            limits = [worker["memory_limit"] for worker in found if worker["memory_limit"]]
            if memory is None and limits:
                # Dask pauses a worker at 80% of its limit.
                self.memory = min(self.memory * self.threads, int(0.7 * min(limits)))

    def spare_bytes(self, held: int = 0) -> int:
        """Return what tasks may use together, while the job itself holds `held` bytes."""
        return max(self.memory - INTERPRETER_BYTES - held, self.memory // 8)

    def concurrency(self, task_bytes: int = 0) -> int:
        """Return how many tasks of `task_bytes` each run at once.

        On a cluster that is all its threads, and each worker holds back what does not fit.
        """
        return self.workers if self.client else min(self.workers, self._fitting(task_bytes))

    def _fitting(self, task_bytes: int) -> int:
        return max(1, self.spare_bytes() // max(task_bytes, 1))

    def threads_within(self, n_tasks: int, task_bytes: int) -> int:
        """Return how many threads each task may use itself, when tasks are too few to use all."""
        return 1 if self.client else max(1, self.concurrency(task_bytes) // max(n_tasks, 1))

    def each(
        self,
        work: Callable[[Item], Outcome],
        items: Sequence[Item],
        consume: Callable[[int, Outcome], None],
        label: str,
        task_bytes: int = 0,
        resumable: bool = False,
    ) -> None:
        """Run `work` on each item, and pass the item's position and outcome to `consume`.

        Those calls come one at a time, in any order. `label` names the step in progress reports,
        and `task_bytes` is the memory that one task needs.

        Outcomes are let go once consumed. `work` is sent to a cluster once, not once per item.
        `resumable` keeps outcomes for a later run. It needs `work` that writes nothing and whose
        pickle changes whenever its input does, and outcomes made of arrays and dataclasses.
        """
        if not len(items):
            return
        step, lock = Step(label, len(items)), threading.Lock()
        checkpoints = active_checkpoints() if resumable else None
        work_key = content_key(work) if checkpoints else None
        keys = [work_key and content_key(work_key, item) for item in items]

        def finish(position: int, outcome: Outcome, seconds: float) -> None:
            if checkpoints and (key := keys[position]):
                checkpoints.save(key, outcome, seconds)
            with lock:
                consume(position, outcome)
                step.advance()

        due = []
        for position, key in enumerate(keys):
            if checkpoints and key and (saved := checkpoints.load(key)):
                consume(position, saved[0])
                step.advance()
            else:
                due.append(position)
        if len(due) < len(items):
            warn(f"{label}: resuming after {len(items) - len(due):,} of {len(items):,} tasks.")
        if self.client:
            self._on_cluster(
                work, {position: items[position] for position in due}, finish, task_bytes
            )
            return

        def task(position: int) -> None:
            finish(position, *_timed(work, items[position]))

        graph = {("task", position): (task, position) for position in due}
        # Leaving the pool waits for running tasks, so none outlives an error or Ctrl-C. Only
        # then is the limit lifted, where it is the whole process's.
        with threadpool_limits(1, "blas"), thread_pool(self.concurrency(task_bytes)) as pool:
            dask.threaded.get(graph, list(graph), pool=pool)

    def map(
        self,
        work: Callable[[Item], Outcome],
        items: Sequence[Item],
        label: str,
        task_bytes: int = 0,
        resumable: bool = False,
    ) -> list[Outcome]:
        """Run `work` on each item as `each` does, and return the outcomes in the items' order."""
        outcomes: dict[int, Outcome] = {}
        self.each(work, items, outcomes.__setitem__, label, task_bytes, resumable)
        return [outcomes[position] for position in range(len(items))]

    def _on_cluster(
        self,
        work: Callable[[Item], Outcome],
        items: dict[int, Item],
        finish: Callable[[int, Outcome, float], None],
        task_bytes: int,
    ) -> None:
        from distributed import KilledWorker, as_completed

        # A task rather than scattered data, so that it outlives the worker that holds it.
        shared = self.client.submit(_Wrapped(work), pure=False, key=f"work-{uuid.uuid4().hex}")
        waiting, running = iter(items), {}
        completed = as_completed(loop=self.client.loop)

        setting = _Wrapped((shared.key, Path.cwd(), self._fitting(task_bytes)))

        def submit(count: int) -> None:
            for position in islice(waiting, count):
                item = _Wrapped(items[position])
                future = self.client.submit(_run_on_worker, shared, item, setting, pure=False)
                running[future] = position
                completed.add(future)

        try:
            submit(max(64, 4 * self.workers))
            for future in completed:
                finish(running.pop(future), *future.result())
                submit(1)
        except KilledWorker as error:
            raise BrainlakeError(
                "Several workers died on the same task, most likely for lack of memory or time. "
                "Give them more --memory or --walltime, and run the command again."
            ) from error
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise BrainlakeError(
                "The Dask scheduler has gone, or has cancelled the work. Run the command again."
            ) from error
        finally:
            if self.client.status == "running":
                self.client.cancel([shared, *running])


def _active_client() -> Any:
    # Without the module there is no client, and importing it takes a second.
    distributed = sys.modules.get("distributed")
    try:
        return distributed.Client.current() if distributed else None
    except ValueError:
        return None


class _Wrapped:
    """A holder that keeps Dask from looking for keys and tasks inside a value."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def _timed(work: Callable[[Item], Outcome], item: Item) -> tuple[Outcome, float]:
    started = time.monotonic()
    return work(item), time.monotonic() - started


def _run_on_worker(
    work: Callable[[Item], Outcome], item: _Wrapped, setting: _Wrapped
) -> tuple[Outcome, float]:
    step, folder, tasks_that_fit = setting()
    with _PREPARING:
        _prepare_thread(step, threading.get_ident(), folder)
        slots = _slots(step, tasks_that_fit)
    with slots:
        return _timed(work, item())


@lru_cache(maxsize=1024)
def _prepare_thread(step: str, thread: int, folder: Path) -> None:
    """Limit BLAS to one thread and change to the caller's folder, once per step and thread.

    It is done anew for each step, whose imports may have loaded a further BLAS, such as SciPy's.
    """
    # Never restored, which could lift it under another task.
    limit_blas()
    # Relative paths must mean the same files here, wherever the worker was started.
    with suppress(OSError):
        os.chdir(folder)


@lru_cache(maxsize=16)
def _slots(step: str, tasks_that_fit: int) -> threading.Semaphore:
    """Return the semaphore that limits how many of a step's tasks a worker runs at once.

    A worker may have more threads than it has memory for.
    """
    return threading.Semaphore(tasks_that_fit)
