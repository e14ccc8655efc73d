"""What the store asks of whoever runs its work in parallel."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def limit_blas() -> None:
    """Call it in every thread that computes: MKL and OpenMP builds keep a limit per thread."""
    threadpool_limits(1, "blas")


def thread_pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, initializer=limit_blas)


class TaskRunner(Protocol):
    def concurrency(self, task_bytes: int = 0) -> int:
        """How many tasks of this size run at once."""

    def threads_within(self, n_tasks: int, task_bytes: int) -> int:
        """How many threads each of so few tasks may start, to keep the cores busy."""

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
