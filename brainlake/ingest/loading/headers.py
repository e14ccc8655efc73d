"""Checks the headers of the scans to load, and settles the space that they are stored in."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from brainlake.errors import BrainlakeError, GeometryError
from brainlake.formats.faults import explained
from brainlake.formats.registry import open_image
from brainlake.ingest.report import odd_files_error
from brainlake.ingest.scans import Scan, unless_unreadable
from brainlake.spaces.base import ABSENT, Space
from brainlake.spaces.voxels import VoxelSpace
from brainlake.store.jobs.tasks import TaskRunner

_SCANS_PER_TASK = 64


@dataclass(frozen=True)
class Header:
    """What is known of a scan without reading its values."""

    space: Space
    n_frames: int | None  # None for a map
    tr: float | None
    notes: tuple[str, ...]
    stamp: str


def split_into_batches(scans: Sequence[Scan], runner: TaskRunner) -> list[Sequence[Scan]]:
    """Split scans into one batch per task, small enough that every worker gets several."""
    size = max(1, min(_SCANS_PER_TASK, len(scans) // (4 * runner.concurrency())))
    return [scans[start : start + size] for start in range(0, len(scans), size)]


def read_headers(scans: Sequence[Scan], runner: TaskRunner) -> list[Header | str]:
    """Read each scan's header, or give the reason why it has none."""
    found: dict[int, list[Header | str]] = {}
    spaces: dict[str, Space] = {}

    def keep(position: int, batch: list[Header | str]) -> None:
        found[position] = [_share_space(header, spaces) for header in batch]

    runner.each(_read_batch, split_into_batches(scans, runner), keep, "Checking headers")
    return [header for position in sorted(found) for header in found[position]]


def why_misfit(
    header: Header, space: Space, is_series: bool, known: dict[str, str | None]
) -> str | None:
    """Say why a scan cannot join a measure, or return None.

    `known` remembers the spaces that were already compared.
    """
    if header.space.key not in known:
        known[header.space.key] = _mismatch(space, header.space)
    if known[header.space.key] or (header.n_frames is not None) == is_series:
        return known[header.space.key]
    if is_series:
        return "is a single map, but the measure holds time series"
    return f"has {header.n_frames} frames, but the measure holds single maps. Pick one with --map"


def usual_space(headers: Sequence[Header]) -> tuple[Space, bool]:
    """Return the space that most scans fit, and whether most of those are time series.

    Going by the majority makes the odd files the ones that are named.
    """
    spaces = {header.space.key: header.space for header in headers}
    families: dict[str, list[Space]] = {}
    votes: Counter[str] = Counter()
    for key, count in Counter(header.space.key for header in headers).most_common():
        # Native-space files all differ; comparing each with each would never end.
        fits = (first for first in list(families)[:20] if not _mismatch(spaces[first], spaces[key]))
        family = next(fits, key)
        families.setdefault(family, []).append(spaces[key])
        votes[family] += count
    first, *others = members = families[votes.most_common(1)[0][0]]
    for other in others:
        first = first.union(other)
    keys = {space.key for space in members}
    kinds = Counter(h.n_frames is not None for h in headers if h.space.key in keys)
    return first, kinds.most_common(1)[0][0]


def survey_signal(space: Space, scans: Sequence[Scan], runner: TaskRunner) -> np.ndarray:
    """Mark the locations of `space` inside any scan's mask or, without masks, with signal."""
    scans = [scan for scan in scans if scan.mask] or scans
    signal = np.zeros(space.size, bool)
    odd: dict[str, str] = {}

    def keep(_: int, outcome: tuple[np.ndarray, dict[str, str]]) -> None:
        np.logical_or(signal, np.unpackbits(outcome[0], count=space.size), out=signal)
        odd.update(outcome[1])

    work = partial(_survey_batch, space)
    runner.each(work, split_into_batches(scans, runner), keep, "Finding the mask", 24 * space.size)
    # Otherwise loading meets the same faults, and reports them.
    if odd and not signal.any():
        raise odd_files_error(odd, any_good=False)
    return signal


def _share_space(header: Header | str, spaces: dict[str, Space]) -> Header | str:
    """Make equal spaces one object: thousands of headers describe a few, of megabytes each."""
    if isinstance(header, str):
        return header
    return replace(header, space=spaces.setdefault(header.space.key, header.space))


def _read_batch(scans: Sequence[Scan]) -> list[Header | str]:
    spaces: dict[str, Space] = {}
    return [_share_space(_read_header(scan), spaces) for scan in scans]


def _read_header(scan: Scan) -> Header | str:
    try:
        with explained():
            # Stamped first, so that a file which grows meanwhile is read again by the next ingest.
            # If that fails, opening it gives the better reason.
            stamp, image = unless_unreadable(scan.stamp), scan.open()
            if scan.mask:
                _check_mask(scan.mask, image.space)
            frames = image.n_frames if image.is_series else None
            return Header(image.space, frames, image.tr, image.notes, stamp or scan.stamp())
    except BrainlakeError as error:
        return str(error)


def _check_mask(path: Path, space: Space) -> None:
    try:
        reason = _mismatch(space, open_image(path).space)
    except BrainlakeError as error:
        reason = str(error)
    if reason:
        raise GeometryError(f"has the mask {path.name}, which {reason}")


def _mismatch(space: Space, other: Space) -> str | None:
    """Say why values on `other` cannot be placed on `space`, or return None."""
    # One voxel tells whether two grids agree, and millions would take long.
    probe = VoxelSpace(space.grid, np.zeros(1, int)) if isinstance(space, VoxelSpace) else space
    try:
        probe.positions_in(other)
    except GeometryError as error:
        return str(space.mismatch(other) if other.dim != space.dim else error)
    return None


def _survey_batch(space: Space, scans: Sequence[Scan]) -> tuple[np.ndarray, dict[str, str]]:
    sources: dict[str, tuple[Space, np.ndarray]] = {}
    odd = {}
    for scan in {scan.mask or position: scan for position, scan in enumerate(scans)}.values():
        try:
            with explained():
                source, own = scan.signal()
        except BrainlakeError as error:
            odd[str(scan.mask or scan.name)] = str(error)
        else:
            marked = sources.setdefault(source.key, (source, own))[1]
            marked |= own
    signal = np.zeros(space.size, bool)
    for key, (source, own) in sources.items():
        if key != space.key:
            if _mismatch(space, source):
                continue
            positions = space.positions_in(source)
            own = own[positions] & (positions != ABSENT)
        signal |= own
    return np.packbits(signal), odd
