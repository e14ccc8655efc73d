"""Keeps each scan normalised and in its own temporal basis, in scratch files.

The store is read once. Every later pass reads these files, which for band-passed data are
a fraction of the size.
"""

import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from brainlake.errors import StoreError
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.sync.cohort import Cohort, Series
from brainlake.pipeline.sync.coverage import Coverage, approximation_notes
from brainlake.spaces.base import Space
from brainlake.stats.sync.series import ExactBasis, as_strips, leading_basis


@dataclass(frozen=True)
class ReducedScan:
    """A file of (rows, width) float32 strips, followed by the float64 basis."""

    path: Path
    first_rows: np.ndarray  # of each strip, and the end of the last
    rank: int
    variance_kept: float

    def read(self, strip: int, room: np.ndarray) -> np.ndarray:
        """Read one strip into the first rows of `room`, and return those rows.

        Its further components are 0, and the rest of `room` is left as it was.
        """
        start, stop = self.first_rows[strip : strip + 2]
        self._fill(room[: stop - start], start * room[0].nbytes)
        return room[: stop - start]

    def basis(self, length: int, width: int) -> np.ndarray:
        """Read the scan's (rank, frames) temporal basis."""
        rows = np.empty((self.rank, length))
        self._fill(rows, 4 * width * self.first_rows[-1])
        return rows

    def _fill(self, values: np.ndarray, offset: int) -> None:
        try:
            descriptor = os.open(self.path, os.O_RDONLY)
        except FileNotFoundError:
            raise StoreError(
                f"The scratch file {self.path} is gone. Every worker must see that folder, and "
                "it must stay until the job ends."
            ) from None
        try:
            if values.size and os.preadv(descriptor, [values.data], offset) != values.nbytes:
                raise StoreError(f"The scratch file {self.path} is cut short. Is the disk full?")
        finally:
            os.close(descriptor)


@dataclass(frozen=True)
class Reduced:
    """The scratch files of all scans of a cohort."""

    scans: list[ReducedScan]
    live: np.ndarray  # (strips, width): the locations that all scans use

    @property
    def shape(self) -> tuple[int, int, int]:
        """The (strips, rank, width) of any one scan, padded with zeros to the highest rank."""
        return len(self.live), max(scan.rank for scan in self.scans), self.live.shape[1]

    def read(self, position: int, first_strip: int, out: np.ndarray) -> None:
        """Fill (strips, rank, width) `out` with a run of one scan's strips, 0 outside `live`."""
        for strip, room in enumerate(out, first_strip):
            room[len(self.scans[position].read(strip, room)) :] = 0
            if not self.live[strip].all():
                room *= self.live[strip]


def reduce_cohort(
    cohort: Cohort, space: Space, inside: np.ndarray, rank: int | None, folder: Path, runner: Runner
) -> tuple[Reduced, dict[str, Any]]:
    """Write each scan's reduced series into `folder`. Also return what a result records of it."""
    coverage, scans, labels = Coverage(space, inside), {}, cohort.scans.labels

    def gather(position: int, outcome: tuple[ReducedScan, np.ndarray]) -> None:
        scans[position], live = outcome
        coverage.add(labels[position], live, scans[position].rank)

    task_bytes = cohort.task_bytes + (cohort.scan_bytes if rank else 0)
    job = _Reduction(as_strips(inside), rank, folder)
    runner.each(job, cohort.series, gather, "Normalising scans", task_bytes)
    shares = [scan.variance_kept for scan in scans.values()]
    cohort.scans.notes += coverage.checked_notes() + approximation_notes(rank, shares)
    record = {
        "frames": cohort.length,
        "rank": rank,
        "temporal_rank": [min(coverage.ranks), max(coverage.ranks)],
        "variance_kept": [min(shares), max(shares)],
        "locations": coverage.counts(),
    }
    return Reduced([scans[n] for n in range(len(scans))], coverage.live), record


@dataclass(frozen=True)
class _Reduction:
    """Writes one scan's scratch file, and also returns where the scan has signal."""

    inside: np.ndarray
    rank: int | None
    folder: Path

    def __call__(self, series: Series) -> tuple[ReducedScan, np.ndarray]:
        live, share = self.inside.copy(), 1.0
        strips: Iterator[np.ndarray] = series.unit_strips(live)
        exact = ExactBasis(series.length)
        if self.rank:
            held = list(strips)
            leading, share = leading_basis(held, self.rank)
            strips = map(leading.astype(np.float32).__matmul__, held)
        else:
            strips = map(exact.coordinates, strips, live)
        # A new name each time, because a cluster may run the same task twice.
        path, first_rows = self.folder / uuid.uuid4().hex, [0]
        with path.open("xb") as file:
            for strip in strips:
                file.write(strip.ravel().data)
                first_rows.append(first_rows[-1] + len(strip))
            basis = leading if self.rank else exact.rows
            file.write(basis.tobytes())
        return ReducedScan(path, np.array(first_rows), len(basis), share), live
