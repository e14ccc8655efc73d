"""Reads everything in a store and reports what is missing or damaged."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from brainlake.errors import DamagedStoreError, listed
from brainlake.spaces.coordinates import SPACES
from brainlake.store import layout
from brainlake.store.disk import arrays
from brainlake.store.disk.groups import Group, read_group
from brainlake.store.jobs.tasks import TaskRunner
from brainlake.store.measures.reading import ScanReader, open_measure, values_checksum


def verify_store(root: Path, runner: TaskRunner) -> list[str]:
    """Return a sentence for each problem in the store, and so none if it is whole."""
    problems = []
    for group in _groups(root):
        name = Path(group).name if Path(group).parent.name == layout.MEASURES else None
        parent = (root / group).parent / layout.METADATA
        if (root / group).exists() and not parent.exists():
            problems.append(f"{parent} is missing.")
        try:
            problems += read_group(root, group, lambda found: _check(root, found, name))  # noqa: B023
            if name:
                problems += _check_scans(root, name, runner)
        except DamagedStoreError as error:
            problems.append(str(error))
    return list(dict.fromkeys(problems))


def _groups(root: Path) -> list[str]:
    """List every committed group of ours. What a user has put beside them is not looked at."""
    parents = sorted({pattern.rpartition("/")[0] for pattern in layout.GROUPS})
    found = (f"{p}/{name}".lstrip("/") for p in parents for name in layout.members(root, p))
    return list(filter(layout.is_known, found))


def _check(root: Path, group: Group, values_node: str | None) -> list[str]:
    """Check a group's metadata, and read every array but `values_node`, a measure's values."""
    problems = []
    for node, metadata in group.arrays.items():
        path = group.folder / node / layout.METADATA
        try:
            if not path.exists() or layout.read_json(path) != metadata:
                problems.append(f"{path} is missing or differs from its group's copy.")
            if node != values_node:
                _read_file_by_file(group.folder / node, metadata)
        except DamagedStoreError as error:
            problems.append(str(error))
        space = metadata.get("attributes", {}).get("space")
        is_location = node in SPACES and space
        if is_location and not layout.has_group(root, f"{layout.SPACES}/{space}"):
            problems.append(f"{root / layout.SPACES / space} is missing.")
    return problems


def _read_file_by_file(folder: Path, metadata: dict[str, Any]) -> None:
    """Read an array in parts, since pictures and pair distances can be larger than memory."""
    spans = (
        [slice(start, min(start + step, length)) for start in range(0, length, step)]
        for length, step in zip(metadata["shape"], arrays.file_shape(metadata), strict=True)
    )
    for region in itertools.product(*spans):
        arrays.read_array(folder, metadata, region)


def _check_scans(root: Path, name: str, runner: TaskRunner) -> list[str]:
    measure = open_measure(root, name)
    height = arrays.file_shape(measure.metadata)[0]
    scans = measure.scans
    slabs = [
        (measure.reader(rows), list(scans["values_checksum"][rows]), list(scans["subject"][rows]))
        for rows in np.split(np.arange(len(scans)), range(height, len(scans), height))
    ]
    slab_bytes = 4 * height * int(np.prod(measure.metadata["shape"][1:]))
    found = runner.map(_check_slab, slabs, f"Verifying {name}", 2 * slab_bytes)
    return [problem for problem in found if problem]


def _check_slab(slab: tuple[ScanReader, list[str], list[str]]) -> str | None:
    reader, checksums, labels = slab
    try:
        values = reader.all_scans()
    except DamagedStoreError as error:
        held = f"It holds {reader.name} of: {listed(labels, 32)}."
        return f"{error.__cause__ or error} {held} {_remedy(reader)}"
    scans = zip(labels, values, reader.lengths, checksums, strict=True)
    wrong = [label for label, scan, n, expected in scans if values_checksum(scan[:n]) != expected]
    if wrong:
        return f"The values of {reader.name} are not those written for: {listed(wrong, 32)}."
    return None


def _remedy(reader: ScanReader) -> str:
    if "derived_from" in reader.metadata.get("attributes", {}):
        return "Derive the measure again, with --overwrite."
    return "Delete the file if it is there. One `brainlake ingest` of all those scans reloads them."
