"""Stores a measure that was computed rather than read from files."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, StoreError, counted, listed, warn
from brainlake.ingest.report import IngestReport
from brainlake.pipeline.analysis.blocks import as_measure
from brainlake.pipeline.analysis.derivation import (
    Derivation,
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


def save_measure(
    root: Path,
    name: str,
    data: xr.DataArray,
    runner: Runner,
    overwrite: bool = False,
    skip_bad: bool = False,
) -> IngestReport:
    """Store any measure. One derived the same way before gets only its new or changed scans."""
    check_measure_name(root, name)
    data = as_measure(data)
    derivation = derivation_of(data) or _as_given(data)
    if store_of(data) not in (None, root):
        data = _without_origin(data)
    entities, attrs = scan_entities(data), _attrs(data, derivation)
    with drafting(root, f"{layout.MEASURES}/{name}") as draft:
        base = None if overwrite else find_measure(root, name)
        if base and not _continues(base, data, derivation):
            raise StoreError(
                f"There is already a measure {name!r}, made in another way. Choose another name, "
                "or replace it with --overwrite (overwrite=True in Python)."
            )
        rows = [base.rows_by_key.get(who.key) if base else None for who in entities]
        stored = base.scans["checksum"].tolist() if base else []
        due = [
            n for n, row in enumerate(rows) if row is None or stored[row] != derivation.checksums[n]
        ]
        if derivation.joint and (due or len(stored) != len(rows)):
            base, due = None, list(range(len(rows)))

        report = IngestReport(name, derivation.space.describe())
        report.unchanged = [entities[n].label for n in sorted(set(range(len(rows))) - set(due))]
        if due:
            warn_of_memory(derivation, runner)
        checked = _check(derivation, due, runner)
        failed = {n: why for n, why in checked.items() if isinstance(why, str)}
        remarks: list[str | None] = []
        while True:
            due = [n for n in due if n not in failed]
            report.skipped = {entities[n].label: failed[n] for n in sorted(failed)}
            # What is stored of a scan that now fails was made from inputs that are gone.
            outdated = {rows[n] for n in failed} - {None} if base else set()
            any_left = bool(due or (base and len(stored) > len(outdated)))
            if failed and not (skip_bad and any_left):
                raise failure(report.skipped, any_left)
            kept = _copies(base, outdated | {rows[n] for n in due}) if base and outdated else []
            scans = [_new_scan(data, derivation, entities[n], n) for n in due] + kept
            try:
                if scans:
                    place = draft, None if outdated else base, derivation.space
                    room = derivation.task_bytes
                    remarks = write_measure(*place, scans, runner, attrs, load_bytes=room)
                break
            except ScansFailed as error:
                failed |= {due[n]: why for n, why in error.reasons.items()}
                draft.clear()

    for n in due:
        (report.added if rows[n] is None else report.replaced).append(entities[n].label)
    labels = [entities[n].label for n in due]
    report.notes += figure_notes(labels, [checked.get(n, {}) for n in due])
    report.notes += remark_notes(labels, remarks[: len(due)])
    if base:
        report.notes += leftover_notes(base, set(rows), outdated)
    return report


def _check(derivation: Derivation, due: list[int], runner: Runner) -> dict[int, Any]:
    """Each scan's figures, or the reason why it cannot be computed."""
    if derivation.check is None:
        return {}
    outcomes = runner.map(partial(_outcome, derivation.check), due, "Checking scans")
    return dict(zip(due, outcomes, strict=True))


def _outcome(check: Callable[[int], dict[str, float]], position: int) -> dict[str, float] | str:
    try:
        return check(position)
    except StoreError:
        raise
    except BrainlakeError as error:
        return str(error)


def _copies(base: StoredMeasure, but: set[int | None]) -> list[NewScan]:
    """Stored scans, to be written again: rows cannot be taken out of a measure."""
    scans, records = [], base.scans.to_dict("records")
    for row, (who, record) in enumerate(zip(entities_in(base.scans), records, strict=True)):
        if row not in but:
            load = partial(_load, base.reader(np.array([row])).scan, 0, record["checksum"])
            origin = record["source"], record["source_stamp"], record["recipe"]
            series = record.get("n_frames"), record.get("tr")
            scans.append(NewScan(who, load, *origin, *series))
    return scans


def _without_origin(data: xr.DataArray) -> xr.DataArray:
    """For another store's scans: a measure of the same name in this one is not their source."""
    data = data.copy(deep=False)
    data["subject"].attrs = {}
    data.attrs = {key: value for key, value in data.attrs.items() if key != "derived_from"}
    return data


def _as_given(data: xr.DataArray) -> Derivation:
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
    stamp = " ".join([checksum, *_made_from(data, derivation, position)])
    if derivation.n_frames is None:
        return NewScan(who, load, source, stamp, derivation.recipe)
    tr = float(data["tr"].values[position]) if "tr" in data.coords else None
    return NewScan(
        who, load, source, stamp, derivation.recipe, int(derivation.n_frames[position]), tr
    )


def _made_from(data: xr.DataArray, derivation: Derivation, position: int) -> Sequence[str]:
    if derivation.sources is not None:
        return derivation.sources[position]
    return [data["values_checksum"].values[position]] if "values_checksum" in data.coords else []


def _attrs(data: xr.DataArray, derivation: Derivation) -> dict[str, Any]:
    """What tells later whether the measure still reflects its source and covariates."""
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
    """A measure may continue one that the same method made, and never replaces its source.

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


def failure(reasons: dict[str, str], any_good: bool) -> BrainlakeError:
    lines = "".join(
        f"\n  {listed(labels, 5)}: {reason.rstrip('.')}."
        for reason, labels in _by_text(list(reasons), list(reasons.values())).items()
    )
    remedy = "Leave them out with --where, or go on without them with --skip-bad. " * any_good
    return BrainlakeError(
        f"{counted(len(reasons), 'scan')} cannot be computed:{lines}\n{remedy}Nothing was written."
    )


def warn_of_memory(derivation: Derivation, runner: Runner) -> None:
    """A scan is computed whole, so the budget has a floor."""
    result_bytes = (
        4 * derivation.space.size * (1 if derivation.n_frames is None else max(derivation.n_frames))
    )
    needed = derivation.task_bytes + result_bytes
    if needed > runner.spare_bytes():
        warn(
            f"One scan needs about {(needed + INTERPRETER_BYTES) / 1e9:.1f} GB, which is more "
            f"than the {runner.memory / 1e9:.1f} GB of --memory. They are computed one at a time."
        )


def figure_notes(labels: Sequence[str], figures: Sequence[dict[str, float]]) -> list[str]:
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


def remark_notes(labels: Sequence[str], remarks: Sequence[str | None]) -> list[str]:
    return [
        f"{text} in {counted(len(scans), 'scan')}: {listed(scans)}."
        for text, scans in _by_text(labels, remarks).items()
    ]


def leftover_notes(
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


def _by_text(labels: Sequence[str], texts: Sequence[str | None]) -> dict[str, list[str]]:
    grouped = defaultdict(list)
    for label, text in zip(labels, texts, strict=True):
        if text:
            grouped[text].append(label)
    return grouped
