"""One pass over a measure's blocks that gathers maps, and sums over locations."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from brainlake.errors import ModelError
from brainlake.pipeline.analysis.blocks import BlockSource
from brainlake.pipeline.execution.runner import Runner

# Result maps, coordinates and the sort behind the FDR.
_HELD_PER_LOCATION = 200


@dataclass
class Findings:
    maps: dict[str, np.ndarray] = field(default_factory=dict)  # locations last
    sums: dict[str, np.ndarray] = field(default_factory=dict)


# Gets float64 (scans, locations) values that are complete and vary. It must pickle.
Kernel = Callable[[np.ndarray], Findings]


@dataclass
class Swept(Findings):
    """Maps are NaN outside `usable`."""

    n: np.ndarray = field(kw_only=True)  # scans with a value
    usable: np.ndarray = field(kw_only=True)
    inside: np.ndarray = field(kw_only=True)
    n_scans: int = field(kw_only=True)

    def count_locations(self, tested: np.ndarray | None = None) -> dict[str, int]:
        """Also refuses a measure of which nothing is left."""
        tested, complete = self.usable if tested is None else tested, self.n == self.n_scans
        counts = {
            "tested": int(tested.sum()),
            "incomplete": int((self.inside & ~complete).sum()),
            "constant": int((complete & ~tested).sum()),
            "masked": int((~self.inside).sum()),
        }
        if not counts["tested"]:
            raise ModelError(
                f"No location can be used: {counts['incomplete']:,} lack a value in some scan, "
                f"{counts['constant']:,} do not vary and {counts['masked']:,} are masked. "
                "Leave empty scans out with --where."
            )
        return counts


@dataclass(frozen=True)
class _BlockJob:
    source: BlockSource
    kernel: Kernel | None

    def __call__(self, task: tuple[slice, np.ndarray]) -> tuple[np.ndarray, np.ndarray, Findings]:
        columns, inside = task
        block = self.source.read(columns)
        n = np.isfinite(block).sum(axis=0) * inside
        usable = (n == len(block)) & (block != block[0]).any(axis=0)
        if not self.kernel or not usable.any():
            return n, usable, Findings()
        block = block if usable.all() else np.compress(usable, block, axis=1)
        return n, usable, self.kernel(block.astype(np.float64, copy=False))


def sweep(
    source: BlockSource,
    inside: np.ndarray,
    runner: Runner,
    kernel: Kernel | None,
    label: str,
    work_bytes: int = 0,
    resumable: bool = False,
) -> Swept:
    """The kernel may hold eight float64 copies of its block, and `work_bytes` more."""
    size = len(inside)
    blocks = source.blocks(runner, 18, work_bytes, _HELD_PER_LOCATION * size)
    tasks = [(columns, inside[columns]) for columns in blocks if inside[columns].any()]
    n, usable = np.zeros(size, np.int32), np.zeros(size, bool)
    whole = Swept(n=n, usable=usable, inside=inside, n_scans=source.shape[0])

    def gather(position: int, outcome: tuple[np.ndarray, np.ndarray, Findings]) -> None:
        columns = tasks[position][0]
        n[columns], usable[columns], found = outcome
        for name, values in found.maps.items():
            if name not in whole.maps:
                whole.maps[name] = np.full((*values.shape[:-1], size), np.nan)
            whole.maps[name][..., columns][..., usable[columns]] = values
        for name, values in found.sums.items():
            whole.sums[name] = whole.sums.get(name, 0) + values

    runner.each(_BlockJob(source, kernel), tasks, gather, label, work_bytes, resumable=resumable)
    whole.count_locations()
    return whole
