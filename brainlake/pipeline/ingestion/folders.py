"""Brings a pipeline's whole output folder into a store, once or while it is being filled."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from brainlake.errors import BrainlakeError, GeometryError, listed
from brainlake.formats.paths import PathLike, Paths, as_path, as_paths
from brainlake.formats.side_files.label_names import read_label_names
from brainlake.ingest.attachments import NOUNS, load_attachments
from brainlake.ingest.finders.manifests import read_ids
from brainlake.ingest.folders.choices import Choices, narrow
from brainlake.ingest.folders.covariates import add_folder_table, store_metric_covariates
from brainlake.ingest.folders.gathering import Contents, gather, left_out_files, nothing_found_error
from brainlake.ingest.folders.naming import choose_names
from brainlake.ingest.listing.tree import list_tree
from brainlake.ingest.loading.loader import check_measure, load_measure
from brainlake.ingest.loading.plans import LoadOptions, LoadPlan
from brainlake.ingest.report import IngestReport, OddFilesError, odd_files_error
from brainlake.ingest.scans import Found, RegionNames, Texts, as_texts
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.ingestion.scans import check_shared_options
from brainlake.spaces.voxels import VoxelSpace
from brainlake.store import layout
from brainlake.store.attachments.metrics import METRICS
from brainlake.store.disk.commit import expect_write_unless_dry


@dataclass
class FolderReport:
    """What ingesting a folder did or, after a dry run, would do."""

    producers: list[str]
    measures: list[IngestReport] = field(default_factory=list)
    # How many confounds, QC metrics, pictures and stage codes were new, and how many unchanged.
    attached: dict[str, tuple[int, int]] = field(default_factory=dict)
    left_out: dict[str, list[str]] = field(default_factory=dict)  # files, by reason
    skipped: dict[str, str] = field(default_factory=dict)  # reasons, by file
    notes: list[str] = field(default_factory=list)


def add_folder(
    store: PathLike,
    folder: PathLike,
    *,
    measure: Texts = (),
    task: Texts = (),
    space: Texts = (),
    participant_label: Texts = (),
    name: str | None = None,
    mask: Paths | None = None,
    tr: float | None = None,
    labels: PathLike | None = None,
    ids: PathLike | None = None,
    settle: float = 0,
    skip_bad: bool = False,
    overwrite: bool = False,
    dry_run: bool = False,
    memory: str | int | None = None,
    workers: int | None = None,
) -> FolderReport:
    """Bring in everything of a pipeline's output that can be compared across participants.

    The pipeline is told by its files. ``measure``, ``task`` and ``space`` take names or globs.
    ``settle`` is for a folder that is still being filled: files that changed in that many
    seconds are passed over, it is no error to find nothing yet, and a mask that later scans outgrow
    is widened each time their number doubles. The other options are those of ``brainlake ingest``.
    """
    check_shared_options(tr, overwrite, participant_label)
    root, runner = layout.as_root(store), Runner(memory, workers)
    expect_write_unless_dry(root, dry_run)
    tree = list_tree(as_path(folder))
    tree.labels = RegionNames(read_label_names(as_path(labels))) if labels else None
    tree.ids = read_ids(as_path(ids)) if ids else None
    contents = gather(tree, settle)
    if not (contents.measures or contents.attachments or contents.odd or settle):
        raise nothing_found_error(tree, contents)
    chosen = [as_texts(given) or () for given in (measure, task, space, participant_label)]
    notes = narrow(contents, Choices(*chosen), must_exist=not settle)
    if not (contents.measures or contents.attachments or contents.odd or settle):
        raise BrainlakeError(f"Nothing in {folder} fits all of the choices at once.")

    report = FolderReport(contents.titles, skipped=contents.odd | tree.unlisted, notes=notes)
    report.left_out = left_out_files(tree, contents)
    options = LoadOptions(
        as_paths(mask), tr=tr, skip_bad=True, overwrite=overwrite, dry_run=dry_run, widen=settle > 0
    )
    checked = list(_check_measures(root, contents, name, options, runner, report))
    if report.skipped and not (skip_bad or dry_run):
        raise odd_files_error(report.skipped, bool(checked or contents.attachments))
    for stored_name, found, own, plan in checked:
        try:
            loaded = load_measure(
                root, stored_name, found, replace(own, skip_bad=skip_bad), runner, plan
            )
        except OddFilesError as error:
            report.skipped |= error.odd
        except GeometryError as error:
            report.skipped[stored_name] = str(error).removesuffix(" Nothing was written.")
        else:
            report.measures.append(loaded)
            report.skipped |= loaded.skipped
    _attach(root, contents, runner, dry_run, report)
    # Damage inside a file shows only as its values are read. It keeps its own measure out.
    if report.skipped and not (skip_bad or dry_run):
        written = [loaded.measure for loaded in report.measures if loaded.added or loaded.replaced]
        written += [noun for noun, (count, _) in report.attached.items() if count]
        raise odd_files_error(report.skipped, written=written)
    return report


def watch_folder(
    store: PathLike, folder: PathLike, seconds: float, **options: Any
) -> Iterator[FolderReport]:
    """Ingest every `seconds`, without end. A file is read once it has been still for as long."""
    if not 0 < seconds <= 86_400:
        raise BrainlakeError(f"--watch takes up to a day's seconds, more than 0, not {seconds}.")
    options |= {"settle": seconds, "skip_bad": True}
    while True:
        yield add_folder(store, folder, **options)
        time.sleep(seconds)


def _check_measures(
    root: Path,
    contents: Contents,
    name: str | None,
    options: LoadOptions,
    runner: Runner,
    report: FolderReport,
) -> Iterator[tuple[str, Found, LoadOptions, LoadPlan]]:
    """Check every header of every measure before anything is written.

    Yield the stored name, scans, options and plan of each measure that can be loaded.
    """
    names = choose_names(root, list(contents.measures), name)
    untimed = []
    for (producer, own_name), (measure, found) in contents.measures.items():
        attrs: dict[str, Any] = {"producer": producer, "units": measure.units}
        attrs["template"] = measure.space
        if measure.labels:
            attrs["region_ids"] = {text: int(key) for key, text in measure.labels.labels.items()}
        attrs = {key: value for key, value in attrs.items() if value}
        own = replace(options, attrs=attrs, tr=options.tr if measure.is_series else None, mask=())
        stored_name = names[producer, own_name]
        try:
            plan = check_measure(root, stored_name, found, own, runner)
            if options.mask and isinstance(plan.space, VoxelSpace):
                own = replace(own, mask=options.mask)
                plan = check_measure(root, stored_name, found, own, runner)
        except OddFilesError as error:
            report.skipped |= error.odd
            continue
        report.skipped |= plan.odd
        if not own.tr and any(header.n_frames and not header.tr for header in plan.headers):
            untimed.append(stored_name)
        yield stored_name, found, own, plan
    if untimed:
        report.notes.append(f"The files of {listed(untimed, 4)} state no TR. Give it with --tr.")


def _attach(
    root: Path, contents: Contents, runner: Runner, dry_run: bool, report: FolderReport
) -> None:
    """Store the folder's attachments and covariates.

    A bad picture or metric is reported, but keeps nothing else out.
    """
    for kind, noun in NOUNS.items():
        if given := [one for one in contents.attachments if one.kind is kind]:
            attached = load_attachments(root, kind, given, runner, dry_run)
            report.attached[noun] = len(attached.written), len(attached.unchanged)
            report.notes += [f"Skipped {name}: {why}." for name, why in attached.skipped.items()]
            if kind is METRICS and not dry_run:
                report.notes += store_metric_covariates(root, attached)
    for table in contents.tables:
        report.notes += add_folder_table(root, table, dry_run)
