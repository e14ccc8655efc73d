"""Carries out a load plan: puts each scan on the measure's locations, commits once, and reports."""

import threading
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from brainlake.errors import counted, listed
from brainlake.formats.faults import explained
from brainlake.formats.images.volume import NO_ORIENTATION
from brainlake.ingest.loading.headers import Header
from brainlake.ingest.loading.plans import (
    MASK_FROM_SCANS,
    LoadOptions,
    LoadPlan,
    narrow_to_signal,
    plan_load,
)
from brainlake.ingest.report import IngestReport
from brainlake.ingest.scans import Found, Scan
from brainlake.spaces.base import ABSENT, Space
from brainlake.spaces.voxels import VoxelSpace
from brainlake.store import layout
from brainlake.store.disk.commit import drafting
from brainlake.store.jobs.tasks import TaskRunner
from brainlake.store.measures.chunking import choose_chunking
from brainlake.store.measures.reading import StoredMeasure
from brainlake.store.measures.writing import Loaded, NewScan, ScansFailed, write_measure

_REMEMBERED_SPACES = 4


@dataclass(frozen=True)
class _Placement:
    """How well a scan filled its measure's locations."""

    absent: int  # locations of the measure that the scan does not have
    outside: int  # locations with signal that the measure does not have
    blank: bool  # nothing but zeros and NaN


class Aligner:
    """A loader that puts the values of each scan on the locations of one space.

    With `count_outside` it also counts the locations with signal that the space lacks.
    """

    def __init__(self, space: Space, count_outside: bool) -> None:
        self.space, self.count_outside = space, count_outside
        self._lock = threading.Lock()
        self._known: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Aligner, (self.space, self.count_outside)

    def load(self, scan: Scan) -> Loaded:
        """Read a scan into (frames, locations), with NaN at the locations that it lacks."""
        with explained():
            checksum = scan.checksum()
            image = scan.open()
            positions, absent = self._positions(image.space)
            values = np.empty((image.n_frames, self.space.size), np.float32)
            counting = self.count_outside and not scan.mask
            signal = np.zeros(image.space.size, bool) if counting else None
            start = 0
            for piece in image.read():
                target = values[start : start + len(piece)]
                if piece.dtype == target.dtype:
                    # The default mode would go through a buffer. ABSENT is overwritten below.
                    np.take(piece, positions, axis=1, out=target, mode="clip")
                else:
                    target[:] = np.take(piece, positions, axis=1)
                start += len(piece)
                if signal is not None:
                    signal |= image.space.signal(piece)
            outside = self._mask_outside(scan) if self.count_outside and scan.mask else 0
        values[:, absent] = np.nan
        if signal is not None:
            signal[np.delete(positions, absent)] = False
            outside = int(np.count_nonzero(signal))
            self.space.check_holds(image.space, outside)
        blank = not any((np.abs(part) > 0).any() for part in (values[0, ::64], *values))
        return Loaded(values, checksum, _Placement(len(absent), outside, blank))

    def _mask_outside(self, scan: Scan) -> int:
        source, inside = scan.signal()
        inside[np.delete(*self._positions(source))] = False
        return int(np.count_nonzero(inside))

    def _positions(self, source: Space) -> tuple[np.ndarray, np.ndarray]:
        """Return where each of our locations lies in `source`, and which of ours it lacks."""
        with self._lock:
            if source.key not in self._known:
                if len(self._known) == _REMEMBERED_SPACES:
                    self._known.pop(next(iter(self._known)))
                positions = self.space.positions_in(source)
                self._known[source.key] = positions, np.flatnonzero(positions == ABSENT)
            return self._known[source.key]


def check_measure(
    root: Path, name: str, found: Found, options: LoadOptions, runner: TaskRunner
) -> LoadPlan:
    """Check the headers of the scans that were asked for, and write nothing."""
    return plan_load(root, name, replace(found, others=[]), options, runner)


def load_measure(
    root: Path,
    name: str,
    found: Found,
    options: LoadOptions,
    runner: TaskRunner,
    checked: LoadPlan | None = None,
) -> IngestReport:
    """Add or replace the scans that are new or changed, in one commit, and report.

    `checked` is a plan from `check_measure`. It is made again if another writer has committed
    since, or if scans fail as their values are read, which then count as odd files.
    """
    while True:
        plan = checked or check_measure(root, name, found, options, runner)
        described = (
            not plan.base or options.attrs.items() <= plan.base.metadata["attributes"].items()
        )
        idle = not (plan.changes.to_load or plan.changes.amend or options.mesh) and described
        if options.dry_run or idle:
            return _report(name, plan, found.notes)
        # Of many jobs that start one measure, only the first with the lock reads everyone's files.
        for_everyone = plan.base is None and bool(found.others)
        plan = plan if for_everyone else narrow_to_signal(plan, runner)
        with drafting(root, f"{layout.MEASURES}/{name}") as draft:
            if draft.parent_version != plan.version or for_everyone:
                plan = narrow_to_signal(plan_load(root, name, found, options, runner), runner)
            new_scans, amend = _new_scans(plan, options), plan.changes.amend
            load_bytes = max(map(_load_bytes, plan.headers), default=0)
            try:
                fits = write_measure(
                    draft,
                    plan.base,
                    plan.space,
                    new_scans,
                    runner,
                    options.attrs | _origin_attrs(plan, options),
                    amend,
                    load_bytes,
                )
            except ScansFailed as failed:
                late = {plan.changes.to_load[n].name: why for n, why in failed.reasons.items()}
                found, checked = replace(found, odd=plan.odd | late), None
                continue
        return _report(name, plan, found.notes + _placement_notes(plan, fits))


def _origin_attrs(plan: LoadPlan, options: LoadOptions) -> dict[str, str]:
    """Return the attributes that mark a guessed orientation, and a mask found from the scans."""
    attrs = {}
    # Viewers and exports will show a side as if it were known.
    if any(NO_ORIENTATION in header.notes for header in plan.headers):
        attrs["orientation"] = "guessed"
    if plan.base is None and isinstance(plan.space, VoxelSpace) and not options.mask:
        attrs |= MASK_FROM_SCANS
    return attrs


def _new_scans(plan: LoadPlan, options: LoadOptions) -> list[NewScan]:
    # The first scans settle the space, so none of their wanted signal can lie outside.
    aligner = Aligner(plan.space, count_outside=plan.base is not None)
    return [
        NewScan(
            scan.entities,
            partial(aligner.load, scan),
            scan.source,
            header.stamp,
            scan.recipe,
            header.n_frames,
            options.tr or header.tr or _stored_tr(plan.base, scan),
        )
        for scan, header in zip(plan.changes.to_load, plan.headers, strict=True)
    ]


def _stored_tr(base: StoredMeasure | None, scan: Scan) -> float | None:
    if base is None or not base.is_series or scan.entities.key not in base.rows_by_key:
        return None
    tr = base.scans["tr"].iloc[base.rows_by_key[scan.entities.key]]
    return None if np.isnan(tr) else float(tr)


def _load_bytes(header: Header) -> int:
    """Estimate the memory for loading a scan.

    Volumes are read a few frames at a time, everything else whole.
    """
    frames = 1 if isinstance(header.space, VoxelSpace) else header.n_frames or 1
    return 16 * header.space.size * frames + 2**25


def _report(name: str, plan: LoadPlan, notes: list[str]) -> IngestReport:
    report = IngestReport(name, plan.space.describe(), skipped=plan.odd, notes=list(notes))
    report.unchanged = plan.changes.unchanged
    before = plan.base or plan.outgrown
    stored = before.rows_by_key if before else {}
    for scan in plan.changes.to_load:
        labels = report.replaced if scan.entities.key in stored else report.added
        labels.append(scan.entities.label)
    report.notes[:0] = Counter(note for header in plan.headers for note in header.notes)
    if lost := plan.changes.n_lost:
        report.notes.append(f"The store lacks the values of {counted(lost, 'scan')}: read again.")
    if plan.outgrown:
        report.notes.append(
            "Later scans outgrew the mask, so all were stored afresh in a wider one."
        )
    report.n_bytes = 4 * plan.space.size * sum(header.n_frames or 1 for header in plan.headers)
    frames = max((header.n_frames or 0 for header in plan.headers), default=0)
    shape = len(plan.headers), *([frames] if frames else []), plan.space.size
    report.n_files = choose_chunking(frames or None, plan.space.size).count_files(shape)
    return report


def _placement_notes(plan: LoadPlan, fits: list[_Placement]) -> list[str]:
    """Return notes on scans that overflow the measure's locations, lack some, or are blank."""
    scans = [
        (scan.entities.label, fit) for scan, fit in zip(plan.changes.to_load, fits, strict=True)
    ]
    plural, notes = plan.space.plural, []
    if outside := [f"{label} ({fit.outside:,})" for label, fit in scans if fit.outside]:
        how = " (and a wider --mask, or none)" if isinstance(plan.space, VoxelSpace) else ""
        notes.append(
            f"{counted(len(outside), 'scan')} had signal outside the stored {plural}, which was "
            f"not kept: {listed(outside)}. To widen the measure, ingest all of its files again "
            f"with --overwrite{how}."
        )
    if lacking := [f"{label} ({fit.absent:,})" for label, fit in scans if fit.absent]:
        notes.append(f"Some {plural} are absent, and stored as NaN, in: {listed(lacking)}.")
    if blank := [label for label, fit in scans if fit.blank]:
        notes.append(f"Nothing but zeros and NaN was found in: {listed(blank)}.")
    return notes
