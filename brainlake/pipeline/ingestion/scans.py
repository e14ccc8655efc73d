"""Brings one measure into a store, from the patterns, tables or stack that the user gives."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from brainlake.errors import BrainlakeError, listed
from brainlake.formats.arrays.axes import LAYOUTS
from brainlake.formats.arrays.numeric_text import open_numeric_text
from brainlake.formats.faults import naming
from brainlake.formats.image import ReadOptions
from brainlake.formats.paths import PathLike, Paths, as_path, as_paths
from brainlake.formats.registry import READERS, read_mesh
from brainlake.formats.side_files.label_names import read_label_names
from brainlake.formats.text.tables import read_table
from brainlake.ingest.attachments import Attachment, load_attachments
from brainlake.ingest.finders import manifests
from brainlake.ingest.finders.confound_files import find_confound_files
from brainlake.ingest.finders.native_meshes import resample_to_standard
from brainlake.ingest.finders.pattern import find_by_patterns, is_pattern
from brainlake.ingest.finders.region_tables import scans_in_tables
from brainlake.ingest.loading.loader import check_measure, load_measure
from brainlake.ingest.loading.plans import LoadOptions
from brainlake.ingest.participants.summaries import store_summaries
from brainlake.ingest.report import IngestReport, odd_files_error
from brainlake.ingest.scans import (
    Found,
    RegionNames,
    Texts,
    as_texts,
    chosen_participants,
    keep_participants,
)
from brainlake.pipeline.execution.runner import Runner
from brainlake.store.attachments.confounds import CONFOUNDS
from brainlake.store.layout import as_root


def add_scans(
    store: PathLike,
    sources: Paths,
    *,
    name: str,
    mask: Paths | None = None,
    mesh: Paths | None = None,
    tr: float | None = None,
    units: str | None = None,
    map: str | int | None = None,
    variable: str | None = None,
    layout: str | None = None,
    labels: PathLike | None = None,
    confounds: PathLike | None = None,
    ids: PathLike | None = None,
    sphere: str | None = None,
    to_sphere: str | None = None,
    area_surface: str | None = None,
    participant_label: Texts = (),
    id_column: str | None = None,
    session_column: str | None = None,
    path_column: str | None = None,
    columns: Texts = (),
    na_values: Texts = (),
    encoding: str | None = None,
    skip_bad: bool = False,
    overwrite: bool = False,
    dry_run: bool = False,
    memory: str | int | None = None,
    workers: int | None = None,
) -> IngestReport:
    """Bring scans into one measure of a store, creating either if need be.

    ``sources`` are patterns such as ``"maps/{subject}_gm.nii.gz"``, wide region tables,
    tables of paths and IDs, or one 4-D stack with ``ids``. New scans are added, changed ones
    replaced and the rest skipped. The options are those of ``brainlake ingest``.
    """
    texts = [str(path) for path in as_paths(sources)]
    check_shared_options(tr, overwrite, participant_label)
    if layout not in (None, *LAYOUTS):
        raise BrainlakeError(f"--layout must be one of {listed(LAYOUTS)}, not {layout!r}.")
    root, runner = as_root(store), Runner(memory, workers)
    chosen_map, sizes = None if map is None else str(map), _mesh_sizes(as_paths(mesh))
    reading = ReadOptions(layout, chosen_map, variable=variable, mesh_sizes=sizes)
    keys = id_column, session_column
    if any(is_pattern(text) for text in texts):
        refuse_options(
            "patterns", id_column=id_column, session_column=session_column, columns=columns
        )
        refuse_options(
            "patterns", na_values=na_values, path_column=path_column, ids=ids, encoding=encoding
        )
        found = find_by_patterns(texts, reading)
    elif ids:
        refuse_options("a stack", map=map, layout=layout, variable=variable, columns=columns)
        refuse_options("a stack", session_column=session_column, path_column=path_column)
        found = _find_in_stack(as_paths(texts), as_path(ids), id_column, encoding)
    else:
        _check_tables(texts)
        tables = [read_table(path, encoding) for path in as_paths(texts)]
        if path_column or (not columns and any(manifests.find_path_column(t) for t in tables)):
            refuse_options("a table of paths", columns=columns)
            missing = as_texts(na_values)
            found = manifests.find_in_manifests(tables, reading, path_column, *keys, missing)
        else:
            refuse_options(
                "region tables", map=map, layout=layout, variable=variable, sphere=sphere
            )
            found = scans_in_tables(tables, *keys, as_texts(columns), as_texts(na_values))
    if labels:
        names = RegionNames(read_label_names(as_path(labels)))
        found.scans = [names.applied_to(scan) for scan in found.scans]
    if participant_label:
        present = [*(scan.entities for scan in found.scans), *found.whose.values()]
        found = keep_participants(found, chosen_participants(as_texts(participant_label), present))
        found.others = [] if sphere else found.others
    found = resample_to_standard(found, sphere, to_sphere, area_surface)

    attrs = {"units": units} if units else {}
    options = LoadOptions(as_paths(mask), as_paths(mesh), tr, attrs, skip_bad, overwrite, dry_run)
    return _load(root, name, found, options, os.fspath(confounds or ""), runner)


def check_shared_options(tr: float | None, overwrite: bool, participant_label: Texts) -> None:
    """Refuse bad values of the options that scans and folders have in common."""
    if overwrite and participant_label:
        raise BrainlakeError(
            "--overwrite would discard the scans of all other participants too. Leave it out: the "
            "changed scans of --participant-label are replaced without it."
        )
    if tr is not None and not 0 < tr < math.inf:
        raise BrainlakeError(f"--tr must be a positive number of seconds, not {tr}.")


def refuse_options(kind: str, **options: object) -> None:
    """Refuse any of these options that was given, as not applying to this `kind` of input."""
    if given := [f"--{name.replace('_', '-')}" for name, value in options.items() if value]:
        raise BrainlakeError(f"{listed(given)} does not apply to {kind}.")


def _load(
    root: Path, name: str, found: Found, options: LoadOptions, confounds: str, runner: Runner
) -> IngestReport:
    """Store the scans, then their confounds and whole-brain totals."""
    plan = check_measure(root, name, found, options, runner)
    files: list[Attachment] = []
    odd: dict[str, str] = {}
    if confounds:
        files, odd, notes = find_confound_files(confounds, name, plan)
        if odd and not options.skip_bad:
            raise odd_files_error(odd)
        found = replace(found, notes=found.notes + notes)
    report = load_measure(root, name, found, options, runner, plan)
    attached = load_attachments(root, CONFOUNDS, files, runner, options.dry_run)
    report.skipped |= odd | attached.skipped
    report.confounds = len(attached.written)
    if not options.dry_run:
        report.notes += store_summaries(root, found.summaries)
    elif totals := dict.fromkeys(total for _, values in found.summaries for total in values):
        report.notes.append(f"To be kept as covariates: {listed(totals)}.")
    return report


def _mesh_sizes(paths: Sequence[Path]) -> tuple[tuple[str, int], ...] | None:
    """Return each mesh's hemisphere and number of vertices. Of two unmarked, left is first."""
    unsaid = ["left", "right"] if len(paths) == 2 else ["unknown"] * len(paths)
    meshes = zip(map(read_mesh, paths), unsaid, strict=True)
    return tuple((side or other, len(mesh.vertices)) for (mesh, side), other in meshes) or None


def _find_in_stack(
    paths: Sequence[Path], ids: Path, id_column: str | None, encoding: str | None
) -> Found:
    if len(paths) != 1:
        raise BrainlakeError(f"--ids lists the volumes of one stack, but {len(paths)} were given.")
    entities = manifests.read_ids(ids, id_column, encoding)
    with naming(paths[0]):
        manifests.check_stack(paths[0], len(entities))
    return Found(manifests.stack_scans(paths[0], entities))


def _check_tables(texts: Sequence[str]) -> None:
    """Refuse folders and images, where only tables can be meant."""
    images = tuple(suffix for suffix, reader in READERS.items() if reader is not open_numeric_text)
    for text in texts:
        if Path(text).is_dir():
            raise BrainlakeError(
                f"{text} is a folder. Give one folder, on its own (add_folder in Python)."
            )
        if text.lower().endswith(images):
            raise BrainlakeError(
                f"{text} is not a table. Give images as a pattern that says where the ID is, in "
                "quotes so that the shell leaves it alone: 'maps/{subject}_gm.nii.gz'. A 4-D stack "
                "of participants needs --ids."
            )
