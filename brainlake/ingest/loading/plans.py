"""Plans the loading of scans into a measure, and writes nothing.

A plan says which scans are new or changed, which files are odd (cannot be used), and the space to
store, with its mask and meshes.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from brainlake.errors import BrainlakeError, DamagedStoreError, GeometryError, listed
from brainlake.formats.registry import read_mesh
from brainlake.ingest.loading.headers import (
    Header,
    read_headers,
    split_into_batches,
    survey_signal,
    usual_space,
    why_misfit,
)
from brainlake.ingest.masks import read_mask
from brainlake.ingest.report import odd_files_error
from brainlake.ingest.scans import Found, Scan, unless_unreadable
from brainlake.spaces.base import Space
from brainlake.spaces.voxels import VoxelSpace
from brainlake.store import layout
from brainlake.store.disk import arrays
from brainlake.store.disk.commit import version_of
from brainlake.store.disk.groups import Group, read_group
from brainlake.store.identifiers import participant_key
from brainlake.store.jobs.tasks import TaskRunner
from brainlake.store.measures.reading import StoredMeasure, find_measure
from brainlake.store.measures.slabs import slab_region
from brainlake.store.measures.writing import check_measure_name
from brainlake.store.participants import read_participants

# Marks a measure whose mask the user did not choose.
MASK_FROM_SCANS = {"mask_from": "scans"}


@dataclass(frozen=True)
class LoadOptions:
    """The user's choices for loading one measure."""

    mask: Sequence[Path] = ()
    mesh: Sequence[Path] = ()
    tr: float | None = None
    attrs: dict[str, Any] = field(default_factory=dict)  # of the measure, such as its units
    skip_bad: bool = False
    overwrite: bool = False
    dry_run: bool = False
    widen: bool = False  # the mask, as scans keep arriving


@dataclass
class Changes:
    """How the scans that were found differ from the stored ones."""

    to_load: list[Scan] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    # Corrections to the records of unchanged scans, by stored row.
    amend: dict[int, dict[str, Any]] = field(default_factory=dict)
    n_lost: int = 0  # of to_load, those whose stored values are gone


@dataclass
class LoadPlan:
    """What loading would do to `base`, the stored measure at `version`, or to a new one."""

    version: tuple[int, int] | None
    base: StoredMeasure | None
    space: Space
    changes: Changes
    headers: list[Header]  # of changes.to_load
    odd: dict[str, str]
    # The scans whose values are still to decide which locations are stored.
    to_survey: list[Scan]
    outgrown: StoredMeasure | None = None  # what is stored afresh, inside a wider mask


def plan_load(
    root: Path, name: str, found: Found, options: LoadOptions, runner: TaskRunner
) -> LoadPlan:
    """Compare the scans with the stored measure, check their headers, and settle the space.

    It takes no lock, so that other writers wait only while we write. The values that decide a new
    measure's mask are left for `narrow_to_signal` to read.
    """
    if not layout.is_vacant(root):
        layout.check_store(root)
    check_measure_name(root, name)
    version = version_of(root, f"{layout.MEASURES}/{name}")
    base = None if options.overwrite else find_measure(root, name)
    scans = spell_as_stored(
        root, [scan for scan in found.scans if scan.name not in found.odd], base
    )
    changes = find_changes(base, scans, options.tr, runner)
    checked = list(zip(changes.to_load, read_headers(changes.to_load, runner), strict=True))
    odd = found.odd | {scan.name: reason for scan, reason in checked if isinstance(reason, str)}
    readable = [(scan, header) for scan, header in checked if isinstance(header, Header)]
    if base is None and not readable:
        raise odd_files_error(odd, any_good=False)

    others = [] if base else _readable(found.others, runner)
    headers = [header for _, header in readable + others]
    space, is_series = (base.space, base.is_series) if base else usual_space(headers)
    compared: dict[str, str | None] = {}
    for scan, header in readable:
        if reason := why_misfit(header, space, is_series, compared):
            odd[scan.name] = reason
    good = [(scan, header) for scan, header in readable if scan.name not in odd]
    changes.to_load = [scan for scan, _ in good]
    any_good = bool(good or changes.unchanged)
    if odd and not (options.skip_bad and (any_good or base)):
        taken = base is not None and bool(readable) and not any_good
        advice = f"If they are not more scans of the stored {name}, choose another --name. "
        raise odd_files_error(odd, any_good, advice=advice if taken else "")
    if options.tr is not None and not is_series:
        raise BrainlakeError(
            f"--tr was given, but the scans are not time series ({space.describe()}). For square "
            "text files that are, add --layout time-by-region."
        )

    usable = [scan for scan in scans if scan.name not in odd]
    if options.widen and not options.mask and base and _is_outgrown(base, usable, runner):
        afresh = plan_load(root, name, found, replace(options, overwrite=True), runner)
        if _loses_nothing(base, afresh, options.tr):
            return replace(afresh, outgrown=base)

    to_survey = []
    if options.mask:
        space = _masked(space, options.mask, base)
    elif base is None and space.fitted_to_values:
        fitting = [scan for scan, h in others if not why_misfit(h, space, is_series, compared)]
        to_survey = changes.to_load + fitting
    if options.mesh:
        space = with_meshes(space, options.mesh)
    elif base is None and (meshes := found.mesh or _own_meshes(changes.to_load[0])):
        # Nobody asked for these, so the values go in without them if they do not fit.
        with suppress(BrainlakeError):
            space = with_meshes(space, meshes)
    return LoadPlan(version, base, space, changes, [header for _, header in good], odd, to_survey)


def narrow_to_signal(plan: LoadPlan, runner: TaskRunner) -> LoadPlan:
    """Narrow a plan's space to the locations at which the scans, or their masks, have signal."""
    if not plan.to_survey:
        return plan
    space = plan.space.keeping(survey_signal(plan.space, plan.to_survey, runner))
    if not space.size:
        raise GeometryError("The scans hold nothing but zeros and NaN. Nothing was written.")
    return replace(plan, space=space, to_survey=[])


def spell_as_stored(
    root: Path, scans: Sequence[Scan], base: StoredMeasure | None = None
) -> list[Scan]:
    """Spell each participant as the store's other scans or its table already do."""
    if base and all(scan.entities.key in base.rows_by_key for scan in scans):
        return list(scans)  # Stored rows keep their labels.
    known: dict[str, str] = {}
    for name in layout.members(root, layout.MEASURES):
        group = f"{layout.MEASURES}/{name}"
        # Damage elsewhere must not stop the ingest that may be meant to mend it.
        with suppress(DamagedStoreError):
            known |= {participant_key(p): p for p in read_group(root, group, _participants)}
    with suppress(DamagedStoreError):
        known = {participant_key(p): p for p, _ in read_participants(root).index} | known

    def respell(scan: Scan) -> Scan:
        spelling = known.setdefault(scan.entities.key[0], scan.entities.participant)
        if spelling == scan.entities.participant:
            return scan
        return replace(scan, entities=replace(scan.entities, participant=spelling))

    return [respell(scan) for scan in scans]


def find_changes(
    base: StoredMeasure | None, scans: Sequence[Scan], tr: float | None, runner: TaskRunner
) -> Changes:
    """Sort scans into those to load and those that are stored already.

    A file is read only if its size or times have changed, and loaded only if its bytes have.
    """
    if base is None:
        return Changes(list(scans))
    records = base.scans.to_dict("records")
    rows = [base.rows_by_key.get(scan.entities.key) for scan in scans]
    stamps = [unless_unreadable(scan.stamp) for scan in scans]
    intact = _intact_rows(base)
    stored = [n for n, row in enumerate(rows) if row in intact and stamps[n]]
    record = {n: records[base.rows_by_key[scans[n].entities.key]] for n in stored}
    alike = [n for n in stored if record[n]["recipe"] == scans[n].recipe]
    touched = [n for n in alike if record[n]["source_stamp"] != stamps[n]]
    batches = runner.map(
        _checksums, split_into_batches([scans[n] for n in touched], runner), "Comparing"
    )
    checksums = dict(zip(touched, (c for batch in batches for c in batch), strict=True))
    same = {n for n in alike if n not in checksums or checksums[n] == record[n]["checksum"]}

    changes = Changes(n_lost=sum(row is not None and row not in intact for row in rows))
    for n, (scan, row) in enumerate(zip(scans, rows, strict=True)):
        if row is None or n not in same:
            changes.to_load.append(scan)
            continue
        changes.unchanged.append(record[n]["subject"])
        wanted: dict[str, Any] = {"source": scan.source, "source_stamp": stamps[n]}
        if tr is not None and base.is_series:
            wanted["tr"] = tr
        if differing := {key: value for key, value in wanted.items() if record[n][key] != value}:
            changes.amend[row] = differing
    return changes


def with_meshes(space: Space, paths: Sequence[Path]) -> Space:
    """Return the space with the meshes in these files.

    Meshes that do not say which hemisphere they are come left first.
    """
    meshes = [read_mesh(path) for path in paths]
    sides = list(space.surfaces())
    unsaid = sides == ["unknown"] or not any(side for _, side in meshes)
    if unsaid and len(meshes) == len(sides):
        meshes = [(mesh, side) for (mesh, _), side in zip(meshes, sides, strict=True)]
    by_side = {side or "unknown": mesh for mesh, side in meshes}
    if len(by_side) < len(meshes):
        raise GeometryError(f"The meshes {listed(paths)} are of the same hemisphere.")
    return space.with_meshes(by_side)


def _participants(group: Group) -> list[str]:
    return list(group.read("participant")) if "participant" in group.arrays else []


def _intact_rows(base: StoredMeasure) -> set[int]:
    """Return the rows whose files are there. Damage inside a file is for `verify` to find."""
    folder = layout.group_folder(base.root, f"{layout.MEASURES}/{base.name}") / base.name
    lengths, height = base.reader().lengths, arrays.file_shape(base.metadata)[0]
    intact: set[int] = set()
    for start in range(0, len(lengths), height):
        region = slab_region(base.metadata, start, lengths[start : start + height])
        with suppress(DamagedStoreError):
            arrays.check_files(folder, base.metadata, region)
            intact.update(range(start, region[0].stop))
    return intact


def _checksums(scans: Sequence[Scan]) -> list[str | None]:
    return [unless_unreadable(scan.checksum) for scan in scans]


def _is_outgrown(base: StoredMeasure, scans: Sequence[Scan], runner: TaskRunner) -> bool:
    """Return whether the scans have signal outside a mask that was found from earlier ones.

    It looks only as the scans reach 2, 4, 8..., so that all widening costs at most two more
    ingests.
    """
    doubled = len(scans).bit_length() > len(base.scans).bit_length()
    is_ours = MASK_FROM_SCANS.items() <= base.metadata["attributes"].items()
    if not (doubled and is_ours and isinstance(base.space, VoxelSpace)):
        return False
    signal = survey_signal(VoxelSpace(base.space.grid), scans, runner)
    return bool(signal.sum() > signal[base.space.index].sum())


def _loses_nothing(base: StoredMeasure, afresh: LoadPlan, tr: float | None) -> bool:
    """Return whether storing afresh keeps every stored scan and its TR.

    The store may hold scans from elsewhere, or a TR that was given by hand.
    """
    pairs = zip(afresh.changes.to_load, afresh.headers, strict=True)
    trs = {scan.entities.key: tr or header.tr or 0 for scan, header in pairs}
    stored = base.scans["tr"].fillna(0).tolist() if base.is_series else [0] * len(base.scans)
    return all(trs.get(key) == stored[row] for key, row in base.rows_by_key.items())


def _readable(scans: Sequence[Scan], runner: TaskRunner) -> list[tuple[Scan, Header]]:
    pairs = zip(scans, read_headers(scans, runner), strict=True)
    return [(scan, header) for scan, header in pairs if isinstance(header, Header)]


def _own_meshes(scan: Scan) -> list[Path]:
    """Return a scan's .dfs files, each of which carries the mesh that its values lie on."""
    return [path for path in scan.files if path.suffix.lower() == ".dfs"]


def _masked(space: Space, paths: Sequence[Path], base: StoredMeasure | None) -> Space:
    """Narrow a volume's space to the user's mask, which must be the stored one if there is any."""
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
