"""Runs independent tasks through Dask: on the active client if there is one, else on threads."""

import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import islice
from typing import Any

import dask.threaded
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from brainlake.errors import BrainlakeError
from brainlake.pipeline.memory import INTERPRETER_BYTES, memory_budget
from brainlake.pipeline.progress import Step
from brainlake.store.tasks import Item, Outcome


class Runner:
    """`memory` bounds this process, or each worker process of a cluster."""

    def __init__(self, memory: str | int | None = None, workers: int | None = None) -> None:
        if workers is not None and workers < 1:
            raise BrainlakeError(f"--workers must be 1 or more, not {workers}.")
        self.client = _active_client()
        self.memory = memory_budget(memory)
        # Tasks at once in all, and in the process that shares one budget.
        self.workers = self.threads = workers or CPU_COUNT
        if self.client:
            found = list(self.client.scheduler_info(n_workers=-1)["workers"].values())
            self.threads = max((worker["nthreads"] for worker in found), default=1)
            self.workers = max(workers or 1, sum(worker["nthreads"] for worker in found))
            if memory is None and (
                limits := [w["memory_limit"] for w in found if w["memory_limit"]]
            ):
                # Dask pauses a worker at 80% of its limit.
                self.memory = min(self.memory * self.threads, int(0.7 * min(limits)))

    def spare_bytes(self, held: int = 0) -> int:
        """What tasks may use together, while the job itself holds `held` bytes."""
        return max(self.memory - INTERPRETER_BYTES - held, self.memory // 8)

    def concurrency(self, task_bytes: int = 0) -> int:
        if self.client:
            return self.workers
        return max(1, min(self.workers, self.spare_bytes() // max(task_bytes, 1)))

    def each(
        self,
        work: Callable[[Item], Outcome],
        items: Sequence[Item],
        consume: Callable[[int, Outcome], None],
        label: str,
        task_bytes: int = 0,
    ) -> None:
        """Pass each item's position and outcome to `consume`, one at a time, in any order.

        Outcomes are let go once consumed. `work` is sent to a cluster once, not once per item.
        """
        if not len(items):
            return
        step, lock = Step(label, len(items)), threading.Lock()

        def finish(position: int, outcome: Outcome) -> None:
            with lock:
                consume(position, outcome)
                step.advance()

        if self.client:
            self._on_cluster(work, items, finish)
            return

        def task(position: int) -> None:
            finish(position, work(items[position]))

        graph = {("task", position): (task, position) for position in range(len(items))}
        # Leaving the pool waits for running tasks, so none outlives an error or Ctrl-C.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(self.concurrency(task_bytes)) as pool:
            dask.threaded.get(graph, list(graph), pool=pool)

    def map(
        self,
        work: Callable[[Item], Outcome],
        items: Sequence[Item],
        label: str,
        task_bytes: int = 0,
    ) -> list[Outcome]:
        outcomes: dict[int, Outcome] = {}
        self.each(work, items, outcomes.__setitem__, label, task_bytes)
        return [outcomes[position] for position in range(len(items))]

    def _on_cluster(
        self,
        work: Callable[[Item], Outcome],
        items: Sequence[Item],
        finish: Callable[[int, Outcome], None],
    ) -> None:
        from distributed import as_completed

        shared = self.client.submit(partial(_identity, work), pure=False)
        waiting, running = iter(range(len(items))), {}
        completed = as_completed(loop=self.client.loop)

        def submit(count: int) -> None:
            for position in islice(waiting, count):
                # Wrapped, so that Dask does not look for keys and tasks inside the item.
                item = partial(_identity, items[position])
                future = self.client.submit(_run_on_worker, shared, item, pure=False)
                running[future] = position
                completed.add(future)

        try:
            submit(max(64, 4 * self.workers))
            for future in completed:
                finish(running.pop(future), future.result())
                submit(1)
        finally:
            self.client.cancel([shared, *running])


def _active_client() -> Any:
    # Without the module there is no client, and importing it takes a second.
    distributed = sys.modules.get("distributed")
    try:
        return distributed.get_client() if distributed else None
    except ValueError:
        return None


def _identity(value: Any) -> Any:
    return value


def _run_on_worker(work: Callable[[Item], Outcome], item: Callable[[], Item]) -> Outcome:
    _limit_blas()
    return work(item())


@cache
def _limit_blas() -> None:
    """For the worker's life: restoring the limit after one task would lift it under another."""
    threadpool_limits(1, "blas")
