"""The descriptions of files that a producer yields. None of them touches the store."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from brainlake.formats.image import ReadOptions
from brainlake.ingest.attachments import Attachment
from brainlake.ingest.listing.tree import Tree
from brainlake.ingest.scans import RegionNames, Scan, file_scan, hemispheres_scan
from brainlake.store.identifiers import Entities

# Reasons to leave files out, which several producers give.
CONCATENATED = "concatenations of runs that are read one by one"
NATIVE = "in each participant's own space, so they cannot be compared by location"
LABELS = "labels or masks, not measurements"


@dataclass(frozen=True)
class Measure:
    """A measure as its producer names and describes it."""

    name: str
    units: str = ""
    space: str = ""  # the template, for --space; regions have none
    is_series: bool = False
    mesh: tuple[Path, ...] = ()
    labels: RegionNames | None = None  # if the producer's own numbers for the regions matter


@dataclass(frozen=True)
class ScanOf:
    """A scan, and the measure that it belongs to."""

    measure: Measure
    scan: Scan
    rank: int = 0  # of several files with the same content, the lowest is read


@dataclass(frozen=True)
class Odd:
    """Files that would be a scan, but cannot be used.

    They stop the ingest unless --skip-bad is given.
    """

    measure: Measure
    entities: Entities | None
    files: tuple[Path, ...]
    reason: str


@dataclass(frozen=True)
class LeftOut:
    """A file that is not read, and why. It stops nothing."""

    path: Path
    reason: str  # follows "12 files are"


Description = ScanOf | Odd | LeftOut | Attachment
Descriptions = Iterator[Description]


def named(*parts: str | None) -> str:
    """Join the parts that are not empty into a valid name.

    A measure's has what is measured, then the task, the space or atlas, and the variant.
    """
    text = "_".join(part for part in parts if part)
    return re.sub(r"[^A-Za-z0-9_.+-]+", "-", text).lstrip("_.+-")


def smoothing_label(millimetres: str) -> str:
    """Return the part of a name that gives the smoothing: the same for 2 and 2.0, and "" for 0."""
    return f"smooth{float(millimetres):g}mm" if millimetres and float(millimetres) else ""


def scan_of(
    measure: Measure,
    who: Entities,
    path: Path,
    *,
    layout: str | None = None,
    variable: str | None = None,
    mask: Path | None = None,
    change: Callable[[Scan], Scan] | None = None,
    rank: int = 0,
) -> ScanOf:
    """Describe one file as a scan of a measure. `change` may alter the scan's description."""
    scan = file_scan(who, path, ReadOptions(layout, variable=variable))
    scan = replace(scan, mask=mask) if mask else scan
    return ScanOf(measure, change(scan) if change else scan, rank)


def both_hemispheres(
    tree: Tree,
    measure: Measure,
    who: Entities,
    left: Path,
    right: Path,
    variable: str | None = None,
    change: Callable[[Scan], Scan] | None = None,
) -> ScanOf | Odd:
    """Describe a left and a right file as one scan, or as odd if either is missing.

    Producers call this for the file of either side. The two descriptions count as one.
    """
    listed = tree.folders[str(left.parent)]
    for path, other, side in ((left, right, "right"), (right, left, "left")):
        if other.name not in listed:
            return Odd(measure, who, (path,), f"has no {side} hemisphere to go with it")
    scan = hemispheres_scan(who, {"left": left, "right": right}, ReadOptions(variable=variable))
    return ScanOf(measure, change(scan) if change else scan)


def leave_out(tree: Tree, folder: str, name: str, reason: str) -> Descriptions:
    """Give the reason for leaving out those matching files that nothing else uses."""
    return (LeftOut(path, reason) for path, _ in tree.find(folder, name))
