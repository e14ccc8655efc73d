"""Cuts the scans of an analysis to the same number of frames, and reads them as unit series.

A unit series is one location's values over time, centred and scaled to length 1.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, counted, listed
from brainlake.pipeline.analysis.derivation import scan_lengths, scan_loader
from brainlake.pipeline.analysis.scans import Scans
from brainlake.pipeline.execution.runner import Runner
from brainlake.stats.sync.series import strip_width, unit_strip, usable_frames
from brainlake.store.measures.reading import ScanReader
from brainlake.store.selection.lazy import direct_reader

# A number of frames, "all" for every usable one, or None for as many as the shortest scan has.
Frames = int | str | None
# One scan: a reader of it alone, or what computes it.
Source = ScanReader | Callable[[], np.ndarray]
FEWEST_FRAMES = 3
# Past this, the frames x frames transforms no longer fit in an ordinary budget.
MOST_FRAMES = 10_000
_STRIPS_PER_READ = 4


@dataclass(frozen=True)
class Series:
    """One scan, and the frames of it that are used. It pickles small if it is stored."""

    source: Source
    frames: np.ndarray
    length: int  # to which the frames are padded, after they are normalised

    def unit_strips(self, live: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the scan's unit series as (frames, width) strips.

        `live` is (strips, width) flags. Those of locations without signal are cleared on the way.
        """
        width = live.shape[1]
        pieces: Iterator[np.ndarray]
        if isinstance(self.source, ScanReader):
            # A few chunks at a time, so that values are still in the cache when they are used.
            step = max(self.source.chunk_shape[-1] // width, _STRIPS_PER_READ) * width
            rows, starts = slice(0, self.frames[-1] + 1), range(0, self.source.shape[-1], step)
            pieces = (self.source[0, rows, start : start + step] for start in starts)
        else:
            pieces = iter([whole_scan(self.source)])
        flags = iter(live)
        for piece in pieces:
            for start in range(0, piece.shape[1], width):
                yield unit_strip(piece, self.frames, start, self.length, next(flags))

    def whole(self, live: np.ndarray) -> list[np.ndarray]:
        """Return all strips, 0 outside `live`, which is left as it is."""
        return list(self.unit_strips(live.copy()))


@dataclass(frozen=True)
class Cohort:
    """The scans of a BrainSync analysis, each with the frames of it that are used."""

    scans: Scans
    series: list[Series]  # one for each of `scans`
    task_bytes: int  # of reading one scan through

    @property
    def length(self) -> int:
        return self.series[0].length

    @property
    def scan_bytes(self) -> int:
        n_locations = self.scans.data.shape[-1]
        return 4 * self.length * max(n_locations, strip_width(n_locations))


def check_options(frames: Frames, rank: int | None) -> None:
    """Refuse a value of --frames or --rank that cannot be used."""
    is_count = isinstance(frames, int | np.integer) and frames >= FEWEST_FRAMES
    if not (is_count or frames in (None, "all")):
        raise BrainlakeError(
            f"--frames must be 'all' or a number of at least {FEWEST_FRAMES}, not {frames!r}."
        )
    if rank is not None and not (isinstance(rank, int | np.integer) and rank >= 1):
        raise BrainlakeError(f"--rank must be a whole number of at least 1, not {rank!r}.")


def scan_sources(data: xr.DataArray, positions: Sequence[int] | np.ndarray) -> list[Source]:
    """Return what reads or computes each of these scans, without doing so yet."""
    if reader := direct_reader(data):
        return [reader.subset(np.array([position])) for position in positions]
    if isinstance(data.data, np.ndarray):
        lengths, kind = scan_lengths(data), np.result_type(data.dtype, np.float32)
        return [partial(np.asarray, data.data[n, : lengths[n]], kind) for n in positions]
    load = scan_loader(data)
    return [partial(load, int(position)) for position in positions]


def whole_scan(source: Source) -> np.ndarray:
    """Read or compute one scan, as (time, location)."""
    return source.scan(0) if isinstance(source, ScanReader) else np.ascontiguousarray(source())


def frames_of(source: Source) -> np.ndarray:
    """Return the positions of a scan's uncensored frames.

    A stored scan is read whole only if one chunk of it leaves room for censoring.
    """
    if not isinstance(source, ScanReader):
        return usable_frames(source())
    width = source.chunk_shape[-1]
    middle = source.shape[-1] // 2 // width * width
    found = usable_frames(source[0, :, middle : middle + width])
    return found if len(found) == source.shape[1] else usable_frames(source.scan(0))


def gather_cohort(
    scans: Scans, frames: Frames, runner: Runner, at_most: int | None = None
) -> Cohort:
    """Choose the frames of each scan, and drop the scans that have too few.

    `at_most` bounds the default number of frames.
    """
    data = scans.data
    sources, read_bytes = scan_sources(data, scans.rows), 8 * data[0].size
    usable = runner.map(frames_of, sources, "Counting frames", read_bytes)
    counts = np.array([len(found) for found in usable])
    fixed = not (frames is None or frames == "all")
    needed = int(frames) if fixed and frames else FEWEST_FRAMES
    if counts.max() < needed:
        advice = " Give a smaller --frames." if fixed else ""
        raise BrainlakeError(
            f"No scan has {needed:,} usable frames: the longest has {counts.max():,}.{advice}"
        )
    scans.drop(counts < needed, f"fewer than {needed:,} usable frames")
    kept = np.flatnonzero(counts >= needed)
    if frames is None:
        length = min(int(counts[kept].min()), at_most or MOST_FRAMES + 1)
    else:
        length = needed if fixed else int(counts.max())
    if length > MOST_FRAMES:
        raise BrainlakeError(
            f"The scans have more than the limit of {MOST_FRAMES:,} frames. Give --frames N."
        )
    scans.notes += _notes(scans, length, counts[kept], fixed)
    series = [Series(sources[n], usable[n][:length], length) for n in kept]
    task_bytes = 64 * length * (length + 1024) if direct_reader(data) else read_bytes
    return Cohort(scans, series, task_bytes)


def _notes(scans: Scans, length: int, counts: np.ndarray, fixed: bool) -> list[str]:
    """Return notes on scans that differ in their numbers of usable frames, or in their TRs."""
    notes = []
    if counts.min() < length:
        notes.append(
            f"Scans keep from {counts.min():,} to {length:,} frames. Length changes every "
            "distance, so put it in the model or leave out --frames all."
        )
    elif counts.max() > length and not fixed:
        shortest = [label for label, n in zip(scans.labels, counts, strict=True) if n == length]
        cause = listed(shortest, 3) if shortest else "the atlas or reference"
        notes.append(
            f"{counted(int((counts > length).sum()), 'scan')} of up to {counts.max():,} usable "
            f"frames cut to the first {length:,}, the length of {cause}."
        )
        if length < 0.8 * np.median(counts):
            notes[-1] += " --frames N keeps more, and drops scans that have fewer."
    trs = np.asarray(scans.table.get("tr", []), np.float64)
    known = trs[np.isfinite(trs)]
    if len(known) and known.max() > 1.05 * known.min():
        notes.append(
            f"TR runs from {known.min():g} to {known.max():g} s, so equal numbers of frames "
            "span unequal times. Put tr or the site in the model."
        )
    return notes
