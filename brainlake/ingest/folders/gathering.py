"""Sums up what the producers say of a folder: measures, what lies beside them, and the rest."""

import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from brainlake.errors import BrainlakeError, counted, grouped_by_reason, listed
from brainlake.ingest.attachments import Attachment
from brainlake.ingest.listing.bids import datasets_of
from brainlake.ingest.listing.descriptions import NATIVE, Description, LeftOut, Measure, Odd, ScanOf
from brainlake.ingest.listing.tree import Tree
from brainlake.ingest.producers import PRODUCERS
from brainlake.ingest.scans import Found, join_paths
from brainlake.store.identifiers import Entities

NOT_DOWNLOADED = "links to files that are not downloaded (`datalad get` fetches them)"
UNFINISHED = "still being written"
NOT_CHOSEN = "not among those chosen"
TWINS = "copies, in another form, of files that are read"
UNKNOWN_IMAGES = "other images, which can be ingested by pattern"
OTHER = "logs, reports, transforms and other files that hold no measure"


@dataclass
class Contents:
    """All that the producers found in a folder."""

    titles: list[str] = field(default_factory=list)  # of the producers that were recognised
    # The measures, by producer and name.
    measures: dict[tuple[str, str], tuple[Measure, Found]] = field(default_factory=dict)
    attachments: list[Attachment] = field(default_factory=list)
    odd: dict[str, str] = field(default_factory=dict)  # unreadable, and of no known measure
    reasons: dict[str, str] = field(default_factory=dict)  # why a file is not read, by path
    tables: list[Path] = field(default_factory=list)  # of participants

    def found_for(self, producer: str, measure: Measure) -> Found:
        """Return the scans found so far for a producer's measure, starting it if it is new."""
        entry = measure, Found(mesh=measure.mesh)
        return self.measures.setdefault((producer, measure.name), entry)[1]

    def leave(self, files: Iterable[Path], reason: str) -> None:
        """Record why these files are not read."""
        self.reasons.update(dict.fromkeys(map(str, files), reason))


def gather(tree: Tree, settle: float = 0) -> Contents:
    """Ask every producer what the folder holds.

    Files that changed in the last `settle` seconds are passed over.
    """
    contents, claims = Contents(), defaultdict(list)
    for name, producer in PRODUCERS.items():
        if title := producer.detect(tree):
            contents.titles.append(title)
            for said in producer.describe(tree):
                if isinstance(said, LeftOut):
                    contents.reasons.setdefault(str(said.path), said.reason)
                elif reason := _not_ready(tree, _files(said), settle):
                    contents.leave(_files(said), reason)
                elif isinstance(said, Attachment):
                    said = replace(said, origin=name)
                    claims[name, said.kind.group, said.key].append(said)
                elif isinstance(said, Odd):
                    found, files = contents.found_for(name, said.measure), join_paths(said.files)
                    found.odd[files] = said.reason
                    if said.entities:
                        found.whose[files] = said.entities
                else:
                    claims[name, said.measure.name, said.scan.entities.key].append(said)
    for (name, *_), rivals in claims.items():
        _settle_claim(contents, name, rivals)
    for path, reason in tree.peeked.items():
        if reason and (waiting := _not_ready(tree, [path], settle)):
            contents.leave([path], waiting)
        elif reason:
            contents.odd[str(path)] = reason
    for _, found in contents.measures.values():
        found.scans.sort(key=lambda scan: scan.entities.label)
    table = tree.root / "participants.tsv"
    contents.tables = [table] if tree.has(table) and not _not_ready(tree, [table], settle) else []
    return contents


def all_entities(contents: Contents) -> list[Entities]:
    """List the entities of every scan, odd file and attachment."""
    founds = [found for _, found in contents.measures.values()]
    scans = [scan.entities for found in founds for scan in found.scans]
    odd = [who for found in founds for who in found.whose.values()]
    return [*scans, *odd, *(attachment.entities for attachment in contents.attachments)]


def left_out_files(tree: Tree, contents: Contents) -> dict[str, list[str]]:
    """List every file that is not read, relative to the folder, by reason."""
    used = {*map(str, tree.peeked)} - contents.reasons.keys() | {*map(str, contents.tables)}
    used.update(contents.odd)
    for measure, found in contents.measures.values():
        used.update(str(path) for scan in found.scans for path in (*scan.files, scan.mask))
        used.update(map(str, measure.mesh), (n for name in found.odd for n in name.split(" + ")))
    used.update(str(path) for attachment in contents.attachments for path in attachment.files)
    start = len(str(tree.root).rstrip("/")) + 1
    paths = (f"{folder}/{name}" for folder, names in tree.folders.items() for name in names)
    by_reason = grouped_by_reason(
        (path[start:], contents.reasons.get(path) or _usual_reason(path))
        for path in paths
        if path not in used
    )
    return dict(sorted(by_reason.items(), key=lambda entry: entry[0] == OTHER))


def nothing_found_error(tree: Tree, contents: Contents) -> BrainlakeError:
    """Return the error for a folder with nothing to ingest, which says what it holds instead."""
    reasons = left_out_files(tree, contents)
    if contents.titles:
        lines = "".join(f"\n  {counted(len(f), 'file')}: {why}" for why, f in reasons.items())
        makers = listed(contents.titles)
        return BrainlakeError(f"{tree.root} is output of {makers}, but none can be used:{lines}")
    if datasets_of(tree, "qsiprep"):
        return BrainlakeError(
            f"{tree.root} is QSIPrep's output, in each participant's own space. `brainlake dwi` "
            "makes measures from it; or ingest QSIRecon's output."
        )
    names = [name for files in reasons.values() for name in files]
    absent = f" {len(tree.absent):,} of its files are {NOT_DOWNLOADED}." if tree.absent else ""
    known = listed((producer.TITLE for producer in PRODUCERS.values()), 20)
    return BrainlakeError(
        f"{tree.root} is not the output of a pipeline that brainlake knows ({known}). It holds "
        f"{listed(names, 3) or 'no files'}.{absent} Give other files by a pattern with --name, "
        "such as 'maps/{subject}_gm.nii.gz'."
    )


def _files(said: Description) -> Sequence[Path]:
    return said.scan.files if isinstance(said, ScanOf) else getattr(said, "files", ())


def _not_ready(tree: Tree, files: Sequence[Path], settle: float) -> str | None:
    """Say why these files cannot be read yet, or return None."""
    if tree.absent and any(str(path) in tree.absent for path in files):
        return NOT_DOWNLOADED
    try:
        young = settle and any(abs(time.time() - p.stat().st_mtime) < settle for p in files)
    except OSError:
        young = True
    return UNFINISHED if young else None


def _settle_claim(contents: Contents, producer: str, rivals: list[Any]) -> None:
    """Keep the description of lowest rank among those of one scan. A tie is a fault."""
    first = rivals[0]
    if len(rivals) > 1:
        first = min(rivals, key=lambda said: said.rank)
        equals = dict.fromkeys(tuple(_files(said)) for said in rivals if said.rank == first.rank)
        contents.leave((path for said in rivals for path in _files(said)), TWINS)
        if len(equals) > 1:
            name = join_paths(path for files in equals for path in files)
            who = first.scan.entities if isinstance(first, ScanOf) else first.entities
            reason = f"are all taken for {who.label}. Ingest their folders one at a time"
            if isinstance(first, ScanOf):
                contents.found_for(producer, first.measure).refuse(who, name, reason)
            else:
                contents.leave(_files(first), "one of several different files for the same scan")
            return
    if isinstance(first, ScanOf):
        contents.found_for(producer, first.measure).scans.append(first.scan)
    else:
        contents.attachments.append(first)


def _usual_reason(path: str) -> str:
    if path.endswith(".surf.gii"):
        return "meshes, not measurements"
    if not path.endswith((".nii", ".nii.gz", ".gii", ".mgh", ".mgz", ".dfs")):
        return OTHER
    return NATIVE if "_space-T1w_" in path or "_space-ACPC_" in path else UNKNOWN_IMAGES
