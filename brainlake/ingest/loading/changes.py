"""Which scans of a batch the store already has."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from brainlake.errors import DamagedStoreError
from brainlake.ingest.loading.headers import in_batches
from brainlake.ingest.scans import Scan
from brainlake.store import layout
from brainlake.store.disk import arrays
from brainlake.store.disk.groups import Group, read_group
from brainlake.store.identifiers import participant_key
from brainlake.store.jobs.tasks import TaskRunner
from brainlake.store.measures.reading import StoredMeasure
from brainlake.store.measures.slabs import band_region
from brainlake.store.participants import read_participants


@dataclass
class Changes:
    to_load: list[Scan] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    # Corrections to the records of unchanged scans, by stored row.
    amend: dict[int, dict[str, Any]] = field(default_factory=dict)
    n_lost: int = 0  # of to_load, those whose stored values are gone


def as_first_seen(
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


def _participants(group: Group) -> list[str]:
    return list(group.read("participant")) if "participant" in group.arrays else []


def compare(
    base: StoredMeasure | None, scans: Sequence[Scan], tr: float | None, runner: TaskRunner
) -> Changes:
    """A file is read only if its size or times have changed, and loaded only if its bytes have."""
    if base is None:
        return Changes(list(scans))
    records = base.scans.to_dict("records")
    rows = [base.rows_by_key.get(scan.entities.key) for scan in scans]
    stamps = [_stamp(scan) for scan in scans]
    intact = _intact_rows(base)
    stored = [n for n, row in enumerate(rows) if row in intact and stamps[n]]
    record = {n: records[base.rows_by_key[scans[n].entities.key]] for n in stored}
    alike = [n for n in stored if record[n]["recipe"] == scans[n].recipe]
    touched = [n for n in alike if record[n]["source_stamp"] != stamps[n]]
    batches = runner.map(_checksums, in_batches([scans[n] for n in touched], runner), "Comparing")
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


def _intact_rows(base: StoredMeasure) -> set[int]:
    """Those whose files are there. Damage inside a file is for `verify` to find."""
    folder = layout.group_folder(base.root, f"{layout.MEASURES}/{base.name}") / base.name
    lengths, height = base.reader().lengths, arrays.file_shape(base.metadata)[0]
    intact: set[int] = set()
    for start in range(0, len(lengths), height):
        region = band_region(base.metadata, start, lengths[start : start + height])
        with suppress(DamagedStoreError):
            arrays.check_files(folder, base.metadata, region)
            intact.update(range(start, region[0].stop))
    return intact


def _stamp(scan: Scan) -> str | None:
    try:
        return scan.stamp()
    except OSError:
        return None


def _checksums(scans: Sequence[Scan]) -> list[str | None]:
    def checksum(scan: Scan) -> str | None:
        try:
            return scan.checksum()
        except OSError:
            return None

    return [checksum(scan) for scan in scans]
