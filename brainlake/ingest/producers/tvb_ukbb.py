"""TVB-UKBB: connectomes, regional time series and imaging-derived phenotypes (IDPs)."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from brainlake.formats.arrays.tvb_zip import zip_contents
from brainlake.formats.image import Image, held
from brainlake.formats.side_files.label_names import read_label_names
from brainlake.formats.text.tables import parse_table
from brainlake.ingest.attachments import metrics, picture
from brainlake.ingest.listing.descriptions import (
    NATIVE,
    Descriptions,
    Measure,
    ScanOf,
    leave_out,
    named,
    scan_of,
)
from brainlake.ingest.listing.tree import Tree, owner_of
from brainlake.ingest.scans import RegionNames, Scan, adjust_image
from brainlake.spaces.regions import RegionSpace
from brainlake.store.identifiers import Entities, entities_of

TITLE = "TVB-UKBB"
_ATLAS = r"(_(?P<atlas>[^/]+))?"
_STRUCTURE = rf"(?P<what>sc|distance){_ATLAS}\.txt"
_FUNCTION = rf"(?P<what>ts|fc){_ATLAS}\.txt"
_IDP_TABLES = r"(significant|priority|non_priority|tvb_new)_IDPs\.tsv"
_ZIP = r"(?P<stem>.+)_tvb_inputs\.zip"
_MEMBER = re.compile(
    r"weights|tract_lengths|(?P<run>.+)\.ica_(functional_connectivity|time_series)"
)
_ZIPPED = {"weights": "sc", "lengths": "distance", "connectivity": "fc", "series": "ts"}
_KINDS = {
    "sc": ("sc", ""),
    "distance": ("tract_length", "mm"),
    "fc": ("fc", "r"),
    "ts": ("bold", ""),
}
_QC_CATEGORY = re.compile("align|noise|outliers|FIX|MCFLIRT|SNR|motion")


def detect(tree: Tree) -> str | None:
    found = tree.any("dMRI", _STRUCTURE) or tree.any(r"fMRI/[^/]+\.ica", _FUNCTION)
    return TITLE if found or tree.any("IDP_files[^/]*", ".+") or tree.any("", _ZIP) else None


def describe(tree: Tree) -> Descriptions:
    # What it is, the atlas, the run's folder, the participant's folder, the file, its member.
    found: list[tuple[str, str, str, Path, Path, str | None]] = []
    for path, f in tree.find("dMRI", _STRUCTURE):
        found.append((f["what"], f["atlas"], "", path.parents[1], path, None))
    for path, f in tree.find(r"fMRI/(?P<run>[^/]+)\.ica", _FUNCTION):
        found.append((f["what"], f["atlas"], f["run"], path.parents[2], path, None))
    names: dict[str, RegionNames] = {}
    for path, f in tree.find("", _ZIP):
        atlas = f["stem"].removeprefix(path.parent.name).lstrip("_")
        members, centres = tree.peek(path, zip_contents) or ([], None)
        if centres and atlas not in names:
            names[atlas] = RegionNames(dict(enumerate(centres, 1)))
        for match in filter(None, map(_MEMBER.fullmatch, members)):
            what = _ZIPPED[match[0].rpartition("_")[2]]
            found.append((what, atlas, match["run"] or "", path.parent, path, match[0]))
    for path, f in tree.find("", r"(?P<atlas>.+)_LUT\.(tsv|txt)"):
        if f["atlas"] not in names and (labels := tree.peek(path, read_label_names)):
            names[f["atlas"]] = RegionNames(labels)

    for what, atlas, run, home, path, member in found:
        who, (name, units) = _who(home, run), _KINDS[what]
        measure = Measure(named(name, who.task, atlas), units, is_series=what == "ts")
        layout = "time-by-region" if what == "ts" else "matrix"
        scan = scan_of(measure, who, path, layout=layout, variable=member).scan
        scan = adjust_image(scan, _check_series) if what == "ts" else scan
        regions = names.get(atlas) if member or not tree.labels else tree.labels
        yield ScanOf(measure, regions.applied_to(scan) if regions else scan, rank=bool(member))
    yield from _phenotypes(tree)
    for path, f in tree.find(rf"(?P<id>[^/]+)/QC{_ATLAS}/(SC_FC|images)(/.+)?", r".+\.png"):
        name = named(path.stem.removeprefix(f"{f['id']}_"), f["atlas"])
        yield picture(entities_of(f["id"]), name, path)
    yield from leave_out(tree, "IDP_files[^/]*", r".+\.txt", "IDP values without their names")
    yield from leave_out(tree, "(T1|T2_FLAIR|dMRI|fMRI|SWI)(/.+)?", r".+\.nii\.gz", NATIVE)


def _who(home: Path, run: str) -> Entities:
    """Return the entities of a run, which is called `rfMRI`, `rfMRI_0` and so on."""
    kind, _, number = run.rpartition("_") if re.search(r"_\d+$", run) else (run, "", "")
    return replace(owner_of(home), task="rest" if kind == "rfMRI" else kind, run=number)


def _check_series(image: Image) -> Image:
    """Add a note if any two regions have the same time series."""
    values = image.values()
    if np.unique(values, axis=1).shape[1] == values.shape[1]:
        return image
    note = (
        "Some regions have identical time series. TVB-UKBB gives the background's series to a "
        "region that a scan lacks, so check their coverage."
    )
    return replace(image, notes=(*image.notes, note))


def _phenotypes(tree: Tree) -> Descriptions:
    tables = defaultdict(list)
    for path, f in tree.find(f"IDP_files{_ATLAS}", _IDP_TABLES):
        tables[path.parents[1], f["atlas"]].append(path)
    for (home, atlas), paths in tables.items():
        who, name, files = owner_of(home), named("idp", atlas), tuple(paths)
        yield ScanOf(Measure(name), Scan(who, files, partial(_open_idps, files)))
        yield replace(metrics(who, name, files[0], partial(_read_qc_metrics, files)), files=files)


def _read_idps(paths: Sequence[Path]) -> list[tuple[float, str, str, float]]:
    """Read the number, name, category and value of each IDP.

    One IDP can be in several tables, and a table can be empty.
    """
    rows: dict[str, tuple[float, str, str, float]] = {}
    for path in paths:
        if len(path.read_bytes().strip().splitlines()) > 1:
            table = parse_table(path)
            text = [table.columns[table.require(name)] for name in ("short", "category")]
            numbers, values = (table.numbers(table.require(name))[0] for name in ("num", "value"))
            rows |= {row[1]: row for row in zip(numbers, *text, values, strict=True)}
    return sorted(rows.values(), key=lambda row: row[:2])


def _open_idps(paths: Sequence[Path]) -> Image:
    _, names, _, values = zip(*_read_idps(paths), strict=True)
    return held(RegionSpace(names), np.array(values))


def _read_qc_metrics(paths: Sequence[Path]) -> dict[str, float]:
    return {name: value for _, name, kind, value in _read_idps(paths) if _QC_CATEGORY.search(kind)}
