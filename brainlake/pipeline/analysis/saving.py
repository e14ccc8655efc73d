"""Storing measures that were computed rather than read from files.

A stored measure that was derived in the same way is continued: only its new and changed scans
are computed.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, StoreError, counted, grouped_by_reason, listed, warn
from brainlake.ingest.report import IngestReport
from brainlake.pipeline.analysis.blocks import as_measure
from brainlake.pipeline.analysis.derivation import (
    Derivation,
    Output,
    derivation_of,
    scan_checksums,
    scan_entities,
    scan_lengths,
    scan_loader,
)
from brainlake.pipeline.execution.memory import INTERPRETER_BYTES
from brainlake.pipeline.execution.runner import Runner
from brainlake.store import layout
from brainlake.store.attachments.items import entities_in
from brainlake.store.disk.commit import drafting
from brainlake.store.disk.groups import as_attrs
from brainlake.store.identifiers import Entities
from brainlake.store.jobs.checkpoints import (
    Checkpoints,
    active_checkpoints,
    checkpointing,
    content_key,
)
from brainlake.store.measures.reading import StoredMeasure, find_measure
from brainlake.store.measures.writing import (
    Loaded,
    NewScan,
    ScansFailed,
    check_measure_name,
    write_measure,
)
from brainlake.store.provenance import describe_inputs
from brainlake.store.spaces import space_of, store_of

Outcome = TypeVar("Outcome")


def save_measure(
    root: Path,
    name: str,
    data: xr.DataArray,
    runner: Runner,
    overwrite: bool = False,
    skip_bad: bool = False,
) -> IngestReport:
    """Store one measure, as `save_measures` does."""
    return save_measures(root, {name: data}, runner, overwrite, skip_bad)[name]


def save_measures(
    root: Path,
    measures: Mapping[str, xr.DataArray],
    runner: Runner,
    overwrite: bool = False,
    skip_bad: bool = False,
) -> dict[str, IngestReport]:
    """Store any one measure, or several `Output`s of one computation, and report on each by name.

    Several outputs share one check and one computation of each scan that any of them lacks.
    Their values wait on disk, and none is committed until every scan has been tried.
    """
    with ExitStack() as stack:
        # Locks are taken in the order of the names, so that two jobs never wait for each other.
        updates = [
            _Update(root, name, measures[name], overwrite, skip_bad, stack)
            for name in sorted(measures)
        ]
        derivation = updates[0].derivation
        due = sorted({n for update in updates for n in update.due})
        if due:
            _warn_of_memory(derivation, runner)
        checked = {}
        if derivation.check:
            check = partial(outcome_or_reason, derivation.check)
            checked = dict(zip(due, runner.map(check, due, "Checking scans"), strict=True))
        for update in updates:
            update.leave_out(checked)
        if len(updates) > 1:
            stack.enter_context(checkpointing(root, ("outputs", sorted(measures))))
            _compute_outputs(updates, runner)
        return {update.name: update.commit(checked, runner) for update in updates}


class _Update:
    """The saving of one measure: which of its scans are due, which have failed, and the commit.

    It holds the measure's lock until `stack` is closed. Scans go by their positions in `data`.
    """

    def __init__(
        self,
        root: Path,
        name: str,
        data: xr.DataArray,
        overwrite: bool,
        skip_bad: bool,
        stack: ExitStack,
    ) -> None:
        check_measure_name(root, name)
        data = as_measure(data)
        derivation = derivation_of(data) or _as_given(data)
        if store_of(data) not in (None, root):
            data = _without_origin(data)
        self.name, self.data, self.derivation, self.skip_bad = name, data, derivation, skip_bad
        self.entities, self.attrs = scan_entities(data), _attrs(data, derivation)
        self.draft = stack.enter_context(drafting(root, f"{layout.MEASURES}/{name}"))
        base = None if overwrite else find_measure(root, name)
        if base and not _continues(base, data, derivation):
            raise StoreError(
                f"There is already a measure {name!r}, made in another way. Choose another name, "
                "or replace it with --overwrite (overwrite=True in Python)."
            )
        rows = [base.rows_by_key.get(who.key) if base else None for who in self.entities]
        stored = base.scans["checksum"].tolist() if base else []
        due = [
            n for n, row in enumerate(rows) if row is None or stored[row] != derivation.checksums[n]
        ]
        if derivation.joint and (due or len(stored) != len(rows)):
            base, due = None, list(range(len(rows)))
        self.base, self.rows, self.due = base, rows, due
        self.failed: dict[int, str] = {}

    @property
    def outdated(self) -> set[int | None]:
        """The stored rows of scans that now fail, which were made from inputs that are gone."""
        return {self.rows[n] for n in self.failed} - {None} if self.base else set()

    @property
    def skipped(self) -> dict[str, str]:
        return {self.entities[n].label: self.failed[n] for n in sorted(self.failed)}

    def leave_out(self, outcomes: Mapping[int, object]) -> None:
        """Give up the due scans whose outcome is a reason. Refuse unless they may be skipped."""
        self.failed |= {n: why for n in self.due if isinstance(why := outcomes.get(n), str)}
        self.due = [n for n in self.due if n not in self.failed]
        any_left = bool(self.due or (self.base and len(self.base.scans) > len(self.outdated)))
        if self.failed and not (self.skip_bad and any_left):
            raise _failure(self.skipped, any_left)

    def commit(self, figures: Mapping[int, Any], runner: Runner) -> IngestReport:
        """Write the due scans, and report what was done with the `figures` of their checks."""
        remarks = self._write(runner)
        report = IngestReport(self.name, self.derivation.space.describe(), skipped=self.skipped)
        labels, tried = [self.entities[n].label for n in self.due], {*self.due, *self.failed}
        report.unchanged = [who.label for n, who in enumerate(self.entities) if n not in tried]
        for n, label in zip(self.due, labels, strict=True):
            (report.added if self.rows[n] is None else report.replaced).append(label)
        report.notes += _figure_notes(labels, [figures.get(n, {}) for n in self.due])
        for text, scans in grouped_by_reason(zip(labels, remarks, strict=False)).items():
            report.notes.append(f"{text} in {counted(len(scans), 'scan')}: {listed(scans)}.")
        if self.base:
            report.notes += _leftover_notes(self.base, set(self.rows), self.outdated)
        return report

    def _write(self, runner: Runner) -> list[str | None]:
        """Write the measure, again without any scans that fail. Return the scans' remarks."""
        base, derivation = self.base, self.derivation
        scans = [_new_scan(self.data, derivation, self.entities[n], n) for n in self.due]
        if base and self.outdated:
            scans += _copies(base, self.outdated | {self.rows[n] for n in self.due})
            base = None
        if not scans:
            return []
        try:
            place = self.draft, base, derivation.space
            return write_measure(
                *place, scans, runner, self.attrs, load_bytes=derivation.task_bytes
            )
        except ScansFailed as error:
            reasons = {self.due[n]: why for n, why in error.reasons.items()}
        self.draft.clear()
        self.leave_out(reasons)
        return self._write(runner)


def _compute_outputs(updates: list[_Update], runner: Runner) -> None:
    """Compute each due scan once, keep its outputs on disk, and have the updates read them there.

    They are kept as checkpoints, so a job that was cut off or refused does not compute them again.
    """
    kept, computations = active_checkpoints(), set()
    assert kept
    wanted: dict[int, dict[str, str]] = {}  # by position: each output's name, by its key on disk
    task_bytes = updates[0].derivation.task_bytes
    for update in updates:
        derivation, keys = update.derivation, {}
        output = derivation.compute
        computations.add(getattr(output, "computation", None))
        if not isinstance(output, Output) or len(computations) > 1:
            raise ValueError("Only the outputs of one computation can be saved together.")
        for n in update.due:
            made_from = derivation.recipe, derivation.space.key, derivation.checksums[n]
            keys[n] = str(content_key(update.name, update.entities[n].label, made_from))
            wanted.setdefault(n, {})[keys[n]] = output.name
        work, held = partial(_keep_outputs, output.compute_all, kept), 2 * derivation.scan_bytes
        read = partial(_read_output, kept, keys)
        update.derivation = replace(derivation, compute=read, task_bytes=held)
        task_bytes += held
    tasks = sorted(wanted.items())
    reasons = runner.map(partial(outcome_or_reason, work), tasks, "Computing scans", task_bytes)
    for update in updates:
        update.leave_out(dict(zip(sorted(wanted), reasons, strict=True)))


def _keep_outputs(
    compute_all: Callable[[int], Mapping[str, np.ndarray]],
    kept: Checkpoints,
    task: tuple[int, dict[str, str]],
) -> None:
    position, names = task
    if not all(map(kept.load, names)):
        outputs = compute_all(position)
        for key, name in names.items():
            kept.save(key, np.asarray(outputs[name], np.float32))
        read_kept(kept, key)  # A full disk should show after one scan, not after all.


def _read_output(kept: Checkpoints, keys: dict[int, str], position: int) -> np.ndarray:
    return read_kept(kept, keys[position])


def read_kept(kept: Checkpoints, key: str) -> Any:
    """Read what a finished scan left on disk to wait for its commit. Refuse if it is not there."""
    if saved := kept.load(key):
        return saved[0]
    raise StoreError(
        f"A finished scan could not be kept in {kept.folder}. Is the disk full? Run the command "
        "again to go on."
    )


def outcome_or_reason(work: Callable[..., Outcome], *args: Any) -> Outcome | str:
    """Return `work(*args)`, or the reason why it refuses. A fault of the store is still raised."""
    try:
        return work(*args)
    except StoreError:
        raise
    except BrainlakeError as error:
        return str(error)


def _copies(base: StoredMeasure, but: set[int | None]) -> list[NewScan]:
    """Return the stored scans but some rows, to write afresh: a measure cannot lose a row."""
    scans, records = [], base.scans.to_dict("records")
    for row, (who, record) in enumerate(zip(entities_in(base.scans), records, strict=True)):
        if row not in but:
            load = partial(_load, base.reader(np.array([row])).scan, 0, record["checksum"])
            origin = record["source"], record["source_stamp"], record["recipe"]
            series = record.get("n_frames"), record.get("tr")
            scans.append(NewScan(who, load, *origin, *series))
    return scans


def _without_origin(data: xr.DataArray) -> xr.DataArray:
    """Forget the source of another store's scans: a measure of that name here is not it."""
    data = data.copy(deep=False)
    data["subject"].attrs = {}
    data.attrs = {key: value for key, value in data.attrs.items() if key != "derived_from"}
    return data


def _as_given(data: xr.DataArray) -> Derivation:
    """Return a derivation that only reads the values of a measure made in Python."""
    lengths = scan_lengths(data).tolist() if "time" in data.dims else None
    load, checksums = scan_loader(data), scan_checksums(data)
    return Derivation("python", {}, space_of(data), load, checksums, lengths, 3 * data[0].nbytes)


def _continues(base: StoredMeasure, data: xr.DataArray, derivation: Derivation) -> bool:
    attrs = base.metadata.get("attributes", {})
    same_way = attrs.get("history") == as_attrs(data.attrs).get("history")
    same_input = attrs.get("derived_from") == data.attrs.get("derived_from")
    return (
        bool(derivation_of(data))
        and same_way
        and same_input
        and base.space.key == derivation.space.key
    )


def _new_scan(data: xr.DataArray, derivation: Derivation, who: Entities, position: int) -> NewScan:
    checksum = derivation.checksums[position]
    load = partial(_load, derivation.compute, position, checksum, derivation.remark)
    origin = data["subject"].attrs.get("measure")
    source = f"{layout.MEASURES}/{origin}" if origin else "python"
    stamp = checksum
    if derivation.sources is not None:
        stamp = " ".join([checksum, *derivation.sources[position]])
    elif "values_checksum" in data.coords:
        stamp += " " + data["values_checksum"].values[position]
    n_frames = tr = None
    if derivation.n_frames is not None:
        n_frames = int(derivation.n_frames[position])
        tr = float(data["tr"].values[position]) if "tr" in data.coords else None
    return NewScan(who, load, source, stamp, derivation.recipe, n_frames, tr)


def _attrs(data: xr.DataArray, derivation: Derivation) -> dict[str, Any]:
    """Return the attributes to store, with those that later tell whether it is out of date."""
    attrs = {key: value for key, value in data.attrs.items() if key != "inputs"}
    if source := data["subject"].attrs.get("measure"):
        attrs["derived_from"] = source
    if derivation.covariates and (inputs := describe_inputs(data, derivation.covariates)):
        attrs["inputs"] = [inputs]
    return attrs


def _load(
    compute: Callable[[int], np.ndarray],
    position: int,
    checksum: str,
    remark: Callable[[np.ndarray], str | None] | None = None,
) -> Loaded:
    values = compute(position)
    return Loaded(np.atleast_2d(values), checksum, remark(values) if remark else None)


def check_derived_name(
    root: Path, name: str, source: str, method: str, overwrite: bool, named_by_user: bool = True
) -> None:
    """Refuse a name that is the source's, or that of a measure which another method made.

    `overwrite` counts only for a name that the user gave, not for one that follows from it.
    """
    check_measure_name(root, name)
    if name == source:
        raise StoreError(
            f"{name!r} would replace the measure that it is made from. Choose another name."
        )
    taken = None if overwrite and named_by_user else find_measure(root, name)
    if taken is None:
        return
    history = taken.metadata.get("attributes", {}).get("history") or [{}]
    if history[-1].get("method") == method:
        return
    if named_by_user:
        raise StoreError(
            f"There is already a measure {name!r}, made in another way. Choose another name, or "
            "replace it with --overwrite."
        )
    raise StoreError(
        f"The {method} would be stored as {name!r}, which is another measure. Choose another name."
    )


def _failure(reasons: dict[str, str], any_good: bool) -> BrainlakeError:
    message = f"{counted(len(reasons), 'scan')} cannot be computed:\n"
    for reason, labels in grouped_by_reason(reasons.items()).items():
        message += f"  {listed(labels, 5)}: {reason.rstrip('.')}.\n"
    if any_good:
        message += "Leave them out with --where, or go on without them with --skip-bad. "
    return BrainlakeError(message + "Nothing was written.")


def _warn_of_memory(derivation: Derivation, runner: Runner) -> None:
    """Warn if one scan needs more than the budget, since a scan is always computed whole."""
    needed = derivation.task_bytes + derivation.scan_bytes
    if needed > runner.spare_bytes():
        warn(
            f"One scan needs about {(needed + INTERPRETER_BYTES) / 1e9:.1f} GB, which is more "
            f"than the {runner.memory / 1e9:.1f} GB of --memory. They are computed one at a time."
        )


def _figure_notes(labels: Sequence[str], figures: Sequence[dict[str, float]]) -> list[str]:
    """Sum up each figure of the scans' checks by its range and median."""
    notes = []
    for name in dict.fromkeys(name for own in figures for name in own):
        values = np.array([own.get(name, np.nan) for own in figures])
        low, high = (int(find(values)) for find in (np.nanargmin, np.nanargmax))
        text = f"{values[low]:,g}"
        if values[low] < values[high]:
            text += f" ({labels[low]}) to {values[high]:,g} ({labels[high]})"
            text += f", median {np.nanmedian(values):,g}"
        notes.append(f"{name}: {text}.")
    return notes


def _leftover_notes(
    base: StoredMeasure, used: Collection[int | None], removed: Collection[int | None]
) -> list[str]:
    labels, notes = list(enumerate(base.scans["subject"])), []
    if gone := [label for row, label in labels if row in removed]:
        notes.append(f"Removed from {base.name}, because their inputs changed: {listed(gone)}.")
    if others := [label for row, label in labels if row not in used]:
        notes.append(
            f"{base.name} also keeps {counted(len(others), 'scan')} from earlier, not among "
            f"today's inputs: {listed(others)}. --overwrite starts afresh."
        )
    return notes
