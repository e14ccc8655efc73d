"""Runs a kernel over the blocks of one or more measures, and puts its outputs together.

A sweep may have rounds: the shuffles of a permutation test, or the folds of a cross-validation.
Work is cut by locations and by rounds, and each task gets one `Part` of it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from brainlake.errors import ModelError
from brainlake.pipeline.analysis.blocks import BlockSource, MemoryNeed, cut_into_blocks
from brainlake.pipeline.execution.runner import Runner
from brainlake.stats.models.least_squares import compacted

# By name. A name may be a tuple, such as the number of a test and a word.
Arrays = dict[Any, np.ndarray]
# What `sweep_complete` allows for: eight float64 copies of a float32 block, and the block itself.
_COMPLETE_COPIES = 18
# Result maps, coordinates and the sort behind the FDR.
_HELD_PER_LOCATION = 200


@dataclass
class Outputs:
    """Named arrays from a kernel, sorted by how those of several tasks are put together."""

    # Locations last. Each is put in its place, and is NaN (or 0, if whole numbers) elsewhere.
    maps: Arrays = field(default_factory=dict)
    # Of any shape. They are added up.
    sums: Arrays = field(default_factory=dict)
    # Locations last. They are put in their place, and added up over the rounds.
    counts: Arrays = field(default_factory=dict)
    # Rounds last. Each round keeps its largest over the blocks.
    maxima: Arrays = field(default_factory=dict)


@dataclass(frozen=True)
class Rounds:
    """The shuffles or folds of a sweep, and how they may be shared out among tasks."""

    count: int = 1
    # How many rounds a kernel works on at once. A task takes several such steps on one block,
    # or with `whole_maps` at most one step on all blocks.
    step: int = 1
    # Whether a round needs all locations at once, so that its task streams every block.
    whole_maps: bool = False

    def spans(self, n_blocks: int, workers: int) -> list[slice]:
        """Cut the rounds into runs that keep all workers busy."""
        n_steps = -(-self.count // self.step)
        if self.whole_maps:
            n_runs, total, unit = min(self.count, workers * -(-n_steps // workers)), self.count, 1
        else:
            n_runs, total, unit = min(n_steps, -(-workers // n_blocks)), n_steps, self.step
        ends = (unit * np.linspace(0, total, n_runs + 1).round().astype(int)).clip(0, self.count)
        return list(map(slice, ends[:-1].tolist(), ends[1:].tolist()))


@dataclass(frozen=True)
class Part:
    """One task's share of a sweep: a run of rounds, on one block or on all of them."""

    sources: Sequence[BlockSource]
    inside: np.ndarray  # a flag for every location of the measures
    blocks: list[slice]
    rounds: slice

    def read(self, measure: int = 0) -> np.ndarray:
        """Read the (scans, locations inside) values of the only block. They may be overwritten."""
        (columns,) = self.blocks
        values, inside = self.sources[measure].read(columns), self.inside[columns]
        return values if inside.all() else compacted(values, inside)

    def stream(self, measure: int = 0) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each block's range of locations and its values, including those not inside."""
        return ((columns, self.sources[measure].read(columns)) for columns in self.blocks)


def sweep(
    kernel: Callable[[Part], Outputs],
    sources: Sequence[BlockSource],
    inside: np.ndarray,
    runner: Runner,
    label: str,
    need: MemoryNeed,
    rounds: Rounds | None = None,
    resumable: bool = False,
) -> Outputs:
    """Run `kernel` over the locations `inside` of measures that share them, and gather the outputs.

    The kernel must pickle. Its maps and counts cover the locations of its part that are inside.
    `resumable` keeps finished tasks for a later run, as `Runner.each` describes.
    """
    whole, rounds = Outputs(), rounds or Rounds()
    blocks = [
        columns for columns in cut_into_blocks(sources, runner, need) if inside[columns].any()
    ]
    groups = [blocks] if rounds.whole_maps else [[columns] for columns in blocks]
    tasks = list(product(groups, rounds.spans(max(len(blocks), 1), runner.workers)))

    def gather(position: int, found: Outputs) -> None:
        group, span = tasks[position]
        columns = slice(0, len(inside)) if rounds.whole_maps else group[0]
        places = columns if inside[columns].all() else columns.start + inside[columns].nonzero()[0]
        for name, values in found.maps.items():
            blank = np.nan if values.dtype.kind == "f" else 0
            _whole(whole.maps, name, values, len(inside), blank)[..., places] = values
        for name, values in found.sums.items():
            whole.sums[name] = whole.sums.get(name, 0) + values
        for name, values in found.counts.items():
            _whole(whole.counts, name, values, len(inside), 0)[..., places] += values
        for name, values in found.maxima.items():
            so_far = _whole(whole.maxima, name, values, rounds.count, -np.inf)[..., span]
            np.maximum(so_far, values, out=so_far)

    widest = max((columns.stop - columns.start for columns in blocks), default=0)
    task_bytes = need.work_bytes + int(widest * need.bytes_per_location(sources))
    runner.each(partial(_run, kernel, sources, inside), tasks, gather, label, task_bytes, resumable)
    return whole


def _run(
    kernel: Callable[[Part], Outputs],
    sources: Sequence[BlockSource],
    inside: np.ndarray,
    task: tuple[list[slice], slice],
) -> Outputs:
    return kernel(Part(sources, inside, *task))


def _whole(arrays: Arrays, name: Any, part: np.ndarray, size: int, blank: float) -> np.ndarray:
    """Return the array that gathers the output `name`, which is made when its first part comes."""
    if name not in arrays:
        arrays[name] = np.full((*part.shape[:-1], size), blank, part.dtype)
    return arrays[name]


@dataclass(frozen=True)
class CompleteOutputs:
    """What `sweep_complete` gathered, and at which locations."""

    maps: Arrays  # NaN outside `usable`
    sums: Arrays
    n: np.ndarray  # how many scans have a value at each location
    usable: np.ndarray  # inside, complete and not constant
    inside: np.ndarray
    n_scans: int

    def count_locations(self, tested: np.ndarray | None = None) -> dict[str, int]:
        """Count the locations used, and those left out by reason. Refuse if none is left."""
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


def sweep_complete(
    kernel: Callable[[np.ndarray], Outputs] | None,
    source: BlockSource,
    inside: np.ndarray,
    runner: Runner,
    label: str,
    work_bytes: int = 0,
    resumable: bool = False,
) -> CompleteOutputs:
    """Sweep the locations at which every scan has a value and the values vary.

    The kernel gets them as float64 (scans, locations), and returns maps and sums. It may hold
    eight copies of them, and `work_bytes` more. Without a kernel, the locations are only found.
    """
    size = len(inside)
    need = MemoryNeed(_COMPLETE_COPIES, work_bytes, _HELD_PER_LOCATION * size)
    on_complete = partial(_on_complete, kernel)
    found = sweep(on_complete, [source], inside, runner, label, need, resumable=resumable)
    n, usable = (found.counts.get(name, np.zeros(size, np.int32)) for name in ("n", "usable"))
    complete = CompleteOutputs(found.maps, found.sums, n, usable > 0, inside, source.shape[0])
    complete.count_locations()
    return complete


def _on_complete(kernel: Callable[[np.ndarray], Outputs] | None, part: Part) -> Outputs:
    block = part.read()
    n = np.isfinite(block).sum(axis=0, dtype=np.int32)
    usable = (n == len(block)) & (block != block[0]).any(axis=0)
    found = Outputs(counts={"n": n, "usable": usable})
    if kernel and usable.any():
        block = block if usable.all() else compacted(block, usable)
        inner = kernel(block.astype(np.float64, copy=False))
        found.sums = inner.sums
        for name, values in inner.maps.items():
            found.maps[name] = np.full((*values.shape[:-1], len(usable)), np.nan)
            found.maps[name][..., usable] = values
    return found
