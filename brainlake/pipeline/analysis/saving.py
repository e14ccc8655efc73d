"""Stores a measure that was computed rather than read from files."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, StoreError
from brainlake.ingest.report import IngestReport
from brainlake.pipeline.analysis.blocks import ordered
from brainlake.pipeline.analysis.derivation import (
    Derivation,
    derivation_of,
    scan_checksums,
    scan_entities,
    scan_lengths,
    scan_loader,
)
from brainlake.pipeline.analysis.saving_notes import (
    failure,
    figure_notes,
    leftover_notes,
    remark_notes,
    warn_of_memory,
)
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
    data = ordered(data, series="time" in data.dims)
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
