"""The interface through which the store runs work in parallel, and threads that suit it."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def limit_blas() -> None:
    """Limit BLAS to one thread.

    Call it in every thread that computes: MKL and OpenMP builds keep a limit per thread.
    """
    threadpool_limits(1, "blas")


def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Return a pool of threads, in each of which BLAS uses one core."""
    return ThreadPoolExecutor(threads, initializer=limit_blas)


class TaskRunner(Protocol):
    """Something that runs tasks in parallel within a memory budget, as the pipeline's `Runner`."""

    def concurrency(self, task_bytes: int = 0) -> int:
        """Return how many tasks of this size run at once."""

    def threads_within(self, n_tasks: int, task_bytes: int) -> int:
        """Return how many threads each of a few tasks may start, to keep the cores busy."""

    def each(
        self,
        work: Callable[[Item], Outcome],
        items: Sequence[Item],
        consume: Callable[[int, Outcome], None],
        label: str,
        task_bytes: int = 0,
    ) -> None:
        """Pass each item's position and outcome to `consume`, one at a time, in any order."""

    def map(
        self,
        work: Callable[[Item], Outcome],
        items: Sequence[Item],
        label: str,
        task_bytes: int = 0,
    ) -> list[Outcome]: ...
