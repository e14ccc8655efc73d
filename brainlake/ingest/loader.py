"""Loads found scans into one measure: compare, check every header, then commit once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from brainlake.errors import BrainlakeError, GeometryError, counted, listed
from brainlake.formats.registry import read_mesh
from brainlake.ingest.alignment import Aligner, Fit
from brainlake.ingest.changes import Changes, as_first_seen, compare
from brainlake.ingest.headers import Header, misfit, read_headers, survey, usual_space
from brainlake.ingest.masks import read_mask
from brainlake.ingest.report import IngestReport, odd_files_error
from brainlake.ingest.scans import Found, Scan
from brainlake.spaces.base import Space
from brainlake.spaces.voxels import VoxelSpace
from brainlake.store import layout
from brainlake.store.commit import drafting, version_of
from brainlake.store.measure_writer import NewScan, ScansFailed, check_measure_name, write_measure
from brainlake.store.measures import StoredMeasure, find_measure
from brainlake.store.tasks import TaskRunner


@dataclass(frozen=True)
class LoadOptions:
    mask: Sequence[Path] = ()
    mesh: Sequence[Path] = ()
    tr: float | None = None
    attrs: dict[str, Any] = field(default_factory=dict)  # of the measure, such as its units
    skip_bad: bool = False
    overwrite: bool = False
    dry_run: bool = False


@dataclass
class _Plan:
    version: tuple[int, int] | None
    base: StoredMeasure | None
    space: Space
    changes: Changes
    headers: list[Header]  # of changes.to_load
    odd: dict[str, str]


def load_measure(
    root: Path, name: str, found: Found, options: LoadOptions, runner: TaskRunner
) -> IngestReport:
    if not layout.is_vacant(root):
        layout.check_store(root)
    check_measure_name(root, name)
    group = f"{layout.MEASURES}/{name}"
    odd = dict(found.odd)
    while True:
        scans = [scan for scan in found.scans if scan.name not in odd]
        # Planned without the lock, so that other writers wait only while we write.
        plan = _plan(root, name, scans, odd, options, runner)
        report = _report(name, plan, found.notes)
        described = (
            not plan.base or options.attrs.items() <= plan.base.metadata["attributes"].items()
        )
        idle = not (plan.changes.to_load or plan.changes.amend or options.mesh) and described
        if options.dry_run or idle:
            return report
        with drafting(root, group) as draft:
            if draft.parent_version != plan.version:
                plan = _plan(root, name, scans, odd, options, runner)
                report = _report(name, plan, found.notes)
            new_scans, amend = _new_scans(plan, options), plan.changes.amend
            load_bytes = max(map(_load_bytes, plan.headers), default=0)
            try:
                fits = write_measure(
                    draft,
                    plan.base,
                    plan.space,
                    new_scans,
                    runner,
                    options.attrs,
                    amend,
                    load_bytes,
                )
            except ScansFailed as failed:
                late = {plan.changes.to_load[n].name: why for n, why in failed.reasons.items()}
                odd = plan.odd | late
                continue
        report.notes += _fit_notes(plan, fits)
        return report


def _plan(
    root: Path,
    name: str,
    scans: list[Scan],
    odd: dict[str, str],
    options: LoadOptions,
    runner: TaskRunner,
) -> _Plan:
    version = version_of(root, f"{layout.MEASURES}/{name}")
    base = None if options.overwrite else find_measure(root, name)
    changes = compare(base, as_first_seen(root, scans), options.tr, runner)
    checked = list(zip(changes.to_load, read_headers(changes.to_load, runner), strict=True))
    odd = odd | {scan.name: reason for scan, reason in checked if isinstance(reason, str)}
    readable = [(scan, header) for scan, header in checked if isinstance(header, Header)]
    if base is None and not readable:
        raise odd_files_error(odd, any_good=False)

    space, is_series = (
        (base.space, base.is_series) if base else usual_space([h for _, h in readable])
    )
    compared: dict[str, str | None] = {}
    for scan, header in readable:
        if reason := misfit(header, space, is_series, compared):
            odd[scan.name] = reason
    good = [(scan, header) for scan, header in readable if scan.name not in odd]
    changes.to_load = [scan for scan, _ in good]
    any_good = bool(good or changes.unchanged)
    if odd and not (options.skip_bad and (any_good or base)):
        raise odd_files_error(odd, any_good)
    if options.tr is not None and not is_series:
        raise BrainlakeError(
            f"--tr was given, but the scans are not time series ({space.describe()}). For square "
            "text files that are, add --layout time-by-region."
        )

    if options.mask:
        space = _masked(space, options.mask, base)
    elif base is None and space.fitted_to_values and not options.dry_run:
        space = space.keeping(survey(space, changes.to_load, runner))
        if not space.size:
            raise GeometryError("The scans hold nothing but zeros and NaN. Nothing was written.")
    if options.mesh:
        space = _with_meshes(space, options.mesh)
    return _Plan(version, base, space, changes, [header for _, header in good], odd)


def _masked(space: Space, paths: Sequence[Path], base: StoredMeasure | None) -> Space:
    if not isinstance(space, VoxelSpace):
        raise GeometryError(
            f"Only volumes are stored inside a mask, and these scans hold {space.plural}. "
            "Give the mask to the analysis instead."
        )
    whole = VoxelSpace(space.grid)
    masked = whole.keeping(read_mask(paths, whole))
    if base and masked.key != space.key:
        raise GeometryError(
            f"{base.name!r} has another mask ({space.size:,} voxels, not {masked.size:,}). "
            "Leave --mask out, or ingest all of its files again with --overwrite."
        )
    return masked


def _with_meshes(space: Space, paths: Sequence[Path]) -> Space:
    """Meshes that do not say which hemisphere they are come left first."""
    meshes = [read_mesh(path) for path in paths]
    sides = list(space.surfaces())
    unsaid = sides == ["unknown"] or not any(side for _, side in meshes)
    if unsaid and len(meshes) == len(sides):
        meshes = [(mesh, side) for (mesh, _), side in zip(meshes, sides, strict=True)]
    by_side = {side or "unknown": mesh for mesh, side in meshes}
    if len(by_side) < len(meshes):
        raise GeometryError(f"The meshes {listed(paths)} are of the same hemisphere.")
    return space.with_meshes(by_side)


def _new_scans(plan: _Plan, options: LoadOptions) -> list[NewScan]:
    # A first batch settles the space, so none of its wanted signal can lie outside.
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
    """Volumes are read a few frames at a time, everything else whole."""
    frames = 1 if isinstance(header.space, VoxelSpace) else header.n_frames or 1
    return 12 * header.space.size * frames + 2**25


def _report(name: str, plan: _Plan, notes: list[str]) -> IngestReport:
    report = IngestReport(name, plan.space.describe(), skipped=plan.odd, notes=list(notes))
    report.unchanged = plan.changes.unchanged
    stored = plan.base.rows_by_key if plan.base else {}
    for scan in plan.changes.to_load:
        (report.replaced if scan.entities.key in stored else report.added).append(
            scan.entities.label
        )
    report.notes += Counter(note for header in plan.headers for note in header.notes)
    return report


def _fit_notes(plan: _Plan, fits: list[Fit]) -> list[str]:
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
