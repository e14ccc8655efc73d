"""Computes the scans that a store lacks, one task each, and commits what they give."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from brainlake.errors import BrainlakeError, StoreError, listed
from brainlake.formats.registry import files_of, open_image
from brainlake.ingest.finders.diffusion_scans import DiffusionScan
from brainlake.ingest.loading.plans import find_changes, spell_as_stored
from brainlake.ingest.report import IngestReport, odd_files_error
from brainlake.ingest.scans import Scan
from brainlake.pipeline.analysis.saving import outcome_or_reason, read_kept
from brainlake.pipeline.diffusion.one_scan import compute_scan
from brainlake.pipeline.diffusion.pictures import CAPTIONS
from brainlake.pipeline.diffusion.reading import needed_bytes
from brainlake.pipeline.diffusion.settings import EDGES, MAPS, DiffusionSettings
from brainlake.pipeline.execution.runner import Runner
from brainlake.spaces.base import Space
from brainlake.store import layout
from brainlake.store.attachments.items import Item, save_items
from brainlake.store.attachments.metrics import METRICS, metrics_item, read_metrics
from brainlake.store.attachments.pictures import PICTURES, picture_item
from brainlake.store.disk.commit import drafting
from brainlake.store.jobs.checkpoints import Checkpoints, content_key
from brainlake.store.measures.reading import StoredMeasure, find_measure
from brainlake.store.measures.writing import Loaded, NewScan, check_measure_name, write_measure

_UNLIKE_B = 1.1
_CHECKSUMS: dict[tuple[str, str], str] = {}


class _Files(Scan):
    """The inputs of several measures, which are hashed once for all of them."""

    def checksum(self) -> str:
        key = self.source, self.stamp()
        if key not in _CHECKSUMS:
            _CHECKSUMS[key] = super().checksum()
        return _CHECKSUMS[key]


@dataclass
class _Measure:
    name: str
    kind: str
    space: Space
    recipe: str
    due: dict[int, Scan] = field(default_factory=dict)  # by position among the scans
    amend: dict[int, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Task:
    scan: DiffusionScan
    inputs: dict[str, Scan]  # by each kind of measure that is due
    stamps: dict[str, str]
    key: str


@dataclass(frozen=True)
class DiffusionJob:
    """One run of `brainlake dwi`: the store, the settings, and how to treat what is there."""

    root: Path
    prefix: str
    settings: DiffusionSettings
    kept: Checkpoints  # holds each finished scan until all are committed
    runner: Runner
    overwrite: bool
    skip_bad: bool
    dry_run: bool

    def store(self, scans: Sequence[DiffusionScan], odd: dict[str, str]) -> list[IngestReport]:
        """Check every header, compute, and then commit measure by measure."""
        check = partial(outcome_or_reason, needed_bytes, self.settings)
        sizes = self.runner.map(check, scans, "Checking scans")
        pairs = list(zip(scans, sizes, strict=True))
        odd = odd | {scan.entities.label: why for scan, why in pairs if isinstance(why, str)}
        scans = [scan for scan, size in pairs if not isinstance(size, str)]
        self._refuse(odd, bool(scans))
        seen = spell_as_stored(self.root, [_inputs(scan, "fa", "", True) for scan in scans])
        scans = [replace(s, entities=like.entities) for s, like in zip(scans, seen, strict=True)]

        measures, reports = zip(*self._compare(scans), strict=True)
        tasks = {
            n: _task(scans[n], n, measures) for n in sorted({n for m in measures for n in m.due})
        }
        notes: list[str] = []
        if not self.dry_run:
            layout.create_store(self.root)
            task_bytes = max(size for size in sizes if not isinstance(size, str))
            work = partial(_compute, self.settings, self.kept)
            reasons = self.runner.map(work, list(tasks.values()), "Fitting scans", task_bytes)
            failed = {n: why for n, why in zip(tasks, reasons, strict=True) if why}
            odd |= {scans[n].entities.label: why for n, why in failed.items()}
            self._refuse(odd, len(failed) < len(scans))
            tasks = {n: task for n, task in tasks.items() if n not in failed}
            notes = self._save_qc(list(tasks.values()))
            for measure in measures:
                self._write(measure, tasks)
        for measure, report in zip(measures, reports, strict=True):
            left_out = {scans[n].entities.label for n in measure.due if n not in tasks}
            report.added = [label for label in report.added if label not in left_out]
            report.replaced = [label for label in report.replaced if label not in left_out]
        reports[0].skipped, reports[0].notes = odd, notes
        return list(reports)

    def _refuse(self, odd: dict[str, str], any_good: bool) -> None:
        if odd and not (self.skip_bad and any_good):
            raise odd_files_error(odd, any_good)

    def _compare(self, scans: Sequence[DiffusionScan]) -> Iterator[tuple[_Measure, IngestReport]]:
        template, tracking = self.settings.template, self.settings.tracking
        for kind, recipe in self.settings.recipes().items():
            owner = template if kind in MAPS else tracking
            assert owner
            measure = _Measure(f"{self.prefix}_{kind}", kind, owner.space, recipe)
            check_measure_name(self.root, measure.name)
            base, placed = self._base(measure), kind in MAPS or bool(tracking and tracking.atlas)
            inputs = [_inputs(scan, kind, recipe, placed) for scan in scans]
            changes = find_changes(base, inputs, None, self.runner)
            due = {scan.entities.key for scan in changes.to_load}
            measure.due = {n: scan for n, scan in enumerate(inputs) if scan.entities.key in due}
            measure.amend = changes.amend
            report = IngestReport(measure.name, measure.space.describe())
            report.unchanged = changes.unchanged
            for who in (scan.entities for scan in changes.to_load):
                is_stored = base and who.key in base.rows_by_key
                (report.replaced if is_stored else report.added).append(who.label)
            yield measure, report

    def _base(self, measure: _Measure) -> StoredMeasure | None:
        """Open the stored measure to continue, and refuse one that was computed in another way."""
        base = None if self.overwrite else find_measure(self.root, measure.name)
        if base is None:
            return None
        others = set(base.scans["recipe"]) - {measure.recipe}
        if others or base.space.key != measure.space.key:
            theirs, ours = json.loads(next(iter(others), "") or "{}"), json.loads(measure.recipe)
            differing = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
            how = f"other settings ({listed(differing)})" if others else "other regions"
            how = "another command" if others and "method" in differing else how
            raise StoreError(
                f"There is already a measure {measure.name!r}, made with {how}. Choose another "
                "--name, or compute all scans afresh with --overwrite."
            )
        return base

    def _save_qc(self, tasks: Sequence[_Task]) -> list[str]:
        """Store the scans' QC and return notes. Do this first, so that no stored scan lacks it."""
        if not tasks:
            return []
        metrics: list[Item] = []
        notes: list[str] = []

        def pictures() -> Iterator[Item]:
            for task in tasks:
                who, (tables, drawn, said) = task.scan.entities, read_kept(self.kept, task.key)
                metrics.extend(metrics_item(who, self.prefix, *table) for table in tables.items())
                notes.extend(f"{who.label} {text}." for text in said)
                for name, content in drawn.items():
                    yield picture_item(who, self.prefix, name, content, CAPTIONS[name], "image/png")

        save_items(self.root, PICTURES, pictures())
        save_items(self.root, METRICS, metrics)
        table = read_metrics(self.root)[f"{self.prefix}_qc"]
        for column, what in (("tensor_b", "Tensors"), ("odf_b", "GFA and tracts")):
            b = table[column]
            if b.max() > _UNLIKE_B * b.min():
                notes.append(
                    f"{what} come from b = {b.min():.0f} in {b.idxmin()} but b = {b.max():.0f} in "
                    f"{b.idxmax()}, and depend on it. Model the protocol, or test each by itself."
                )
        return notes

    def _write(self, measure: _Measure, tasks: dict[int, _Task]) -> None:
        kind = measure.kind
        new = [
            NewScan(
                scan.entities,
                partial(read_kept, self.kept, f"{tasks[n].key}-{kind}"),
                scan.source,
                tasks[n].stamps[kind],
                measure.recipe,
            )
            for n, scan in measure.due.items()
            if n in tasks
        ]
        if new or measure.amend:
            units = (MAPS | EDGES)[kind]
            attrs = {"recipe": measure.recipe} | ({"units": units} if units else {})
            with drafting(self.root, f"{layout.MEASURES}/{measure.name}") as draft:
                base = self._base(measure)
                write_measure(draft, base, measure.space, new, self.runner, attrs, measure.amend)


def _inputs(scan: DiffusionScan, kind: str, recipe: str, placed: bool) -> Scan:
    files = [*files_of(scan.image), *scan.gradients, *files_of(scan.mask)]
    files += scan.transforms if placed else ()
    files += files_of(scan.parcellation) if scan.parcellation and kind in EDGES else ()
    return _Files(scan.entities, tuple(files), partial(open_image, scan.image), recipe)


def _task(scan: DiffusionScan, position: int, measures: Sequence[_Measure]) -> _Task:
    due = [measure for measure in measures if position in measure.due]
    inputs = {measure.kind: measure.due[position] for measure in due}
    stamps = {kind: files.stamp() for kind, files in inputs.items()}
    how = [(m.recipe, m.space.key, inputs[m.kind].source) for m in due]
    return _Task(scan, inputs, stamps, str(content_key(how, stamps)))


def _compute(settings: DiffusionSettings, kept: Checkpoints, task: _Task) -> str | None:
    """Compute a scan and keep its outputs, unless an earlier run did. Return why it failed."""
    if all(kept.load(key) for key in (task.key, *(f"{task.key}-{kind}" for kind in task.inputs))):
        return None
    try:
        checksums = {kind: files.checksum() for kind, files in task.inputs.items()}
        found = compute_scan(task.scan, settings, bool(task.inputs.keys() & EDGES))
    except BrainlakeError as error:
        return str(error)
    except OSError as error:
        return f"{error.filename} cannot be read ({error.strerror})"
    for kind, checksum in checksums.items():
        kept.save(f"{task.key}-{kind}", Loaded(np.atleast_2d(found.values[kind]), checksum))
    kept.save(task.key, (found.metrics, found.pictures, found.notes))
    read_kept(kept, task.key)  # A full disk should show after one scan, not after all.
    return None
