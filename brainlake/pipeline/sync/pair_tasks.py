"""Computes the distances of many pairs of scans, one batch of pairs to a task.

A first pass over the strips finds each pair's rotation and mean distance. A second finds its
distance at every location.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.reduced import Reduced
from brainlake.stats.sync import pair_products
from brainlake.stats.sync.rotation import procrustes
from brainlake.store.disk.shards import ShardedArray
from brainlake.store.pairs import SHARD_WIDTH

# More pairs in a task would save few reads, and report progress more rarely.
_MOST_PAIRS = 512


@dataclass(frozen=True)
class PairBatch:
    """The (pairs, 2) positions of scans that one task compares, from row `start` of all pairs."""

    start: int
    pairs: np.ndarray


def cut_into_batches(
    reduced: Reduced, pairs: np.ndarray, runner: Runner
) -> tuple[list[PairBatch], int]:
    """Return batches that keep all workers busy, and the bytes that one needs.

    All but the last hold the same number of pairs.
    """
    _, rank, width = reduced.shape
    share = runner.spare_bytes() // runner.threads
    per_pair = 12 * rank**2 + 4 * min(SHARD_WIDTH, reduced.live.size)
    most = int(np.clip(share // per_pair, 1, _MOST_PAIRS))
    while True:
        rounds = -(-len(pairs) // (most * runner.workers))
        height = -(-len(pairs) // (rounds * runner.workers))
        batches = [PairBatch(n, pairs[n : n + height]) for n in range(0, len(pairs), height)]
        n_scans = max(len(np.unique(batch.pairs)) for batch in batches)
        task_bytes = height * per_pair + 4 * (n_scans + 2) * rank * width + 48 * rank**2
        if task_bytes <= share or height == 1:
            return batches, task_bytes
        most = max(1, height * 3 // 4)


@dataclass(frozen=True)
class PairJob:
    """Syncs a batch of pairs, and writes their distance at every location to `out`."""

    reduced: Reduced
    n_locations: int
    out: ShardedArray | None = None  # without it, the second pass is spared

    def __call__(self, batch: PairBatch) -> np.ndarray:
        """Return each pair's mean distance over the locations."""
        scans, slots = np.unique(batch.pairs, return_inverse=True)
        slots, rank = slots.reshape(-1, 2), self.reduced.shape[1]
        crosses = np.zeros((len(slots), rank, rank))
        for tiles in self._strips(scans):
            pair_products.add_crosses(tiles, slots, crosses)
        rotations, matched = np.empty(crosses.shape, np.float32), np.empty(len(slots))
        for pair, cross in enumerate(crosses):
            rotations[pair], matched[pair] = procrustes(cross)
        del crosses, cross
        if self.out:
            self._write_distances(self.out, batch, scans, slots, rotations)
        return np.maximum(2 - 2 * matched / self.reduced.live.sum(), 0)

    def _write_distances(
        self,
        out: ShardedArray,
        batch: PairBatch,
        scans: np.ndarray,
        slots: np.ndarray,
        rotations: np.ndarray,
    ) -> None:
        live, width = self.reduced.live.ravel(), self.reduced.shape[2]
        shard = np.empty((len(slots), min(SHARD_WIDTH, len(live))), np.float32)
        values = np.empty((len(slots), width), np.float32)
        rows = slice(batch.start, batch.start + len(slots))
        for strip, tiles in enumerate(self._strips(scans)):
            pair_products.strip_distances(tiles, slots, rotations, values)
            start, stop = strip * width, min((strip + 1) * width, self.n_locations)
            values[:, ~live[start : start + width]] = np.nan
            offset = start % SHARD_WIDTH
            shard[:, offset : offset + width] = values
            if stop % SHARD_WIDTH == 0 or stop == self.n_locations:
                out.write([rows, slice(start - offset, stop)], shard[:, : stop - start + offset])

    def _strips(self, scans: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each strip of these scans as tiles, always in the same array."""
        n_strips, rank, width = self.reduced.shape
        tiles = pair_products.tile_room(len(scans), rank, width)
        room = np.empty((rank, width), np.float32)
        for strip in range(n_strips):
            live = self.reduced.live[strip]
            everywhere = live.all()
            for slot, position in enumerate(scans):
                values = self.reduced.scans[position].read(strip, room)
                if not everywhere:
                    values *= live
                pair_products.fill_tiles(values, tiles[slot])
            yield tiles


def mean_distances(reduced: Reduced, pairs: np.ndarray, runner: Runner) -> np.ndarray:
    """Return each pair's mean distance over the locations, and write nothing."""
    batches, task_bytes = cut_into_batches(reduced, pairs, runner)
    job = PairJob(reduced, reduced.live.size)
    return np.concatenate(runner.map(job, batches, "Comparing scans", task_bytes))


def distance_matrix(n_scans: int, pairs: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the (scans, scans) square roots of the mean distances, which are a metric.

    A pair that was not compared is NaN.
    """
    matrix = np.full((n_scans, n_scans), np.nan)
    matrix[pairs[:, 0], pairs[:, 1]] = matrix[pairs[:, 1], pairs[:, 0]] = np.sqrt(means)
    np.fill_diagonal(matrix, 0)
    return matrix
