"""What the store asks of whoever runs its work in parallel."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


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
