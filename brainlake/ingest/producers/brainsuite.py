"""The BrainSuite BIDS App: one flat folder per T1w. Its fMRI is BFP's."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from brainlake.errors import FormatError
from brainlake.formats.image import Image, held
from brainlake.formats.side_files.label_names import read_label_names
from brainlake.formats.text.decoding import first_letters
from brainlake.formats.text.tables import parse_table
from brainlake.ingest.attachments import metrics
from brainlake.ingest.listing.descriptions import (
    LABELS,
    NATIVE,
    Descriptions,
    Measure,
    ScanOf,
    both_hemispheres,
    leave_out,
    named,
    scan_of,
    smoothing_label,
)
from brainlake.ingest.listing.tree import Tree, owner_of
from brainlake.ingest.producers import brainsuite_dashboard
from brainlake.ingest.scans import RegionNames, Scan
from brainlake.spaces.regions import RegionSpace

TITLE = "BrainSuite"
_SMOOTH = r"(smooth(?P<mm>\d+(\.\d+)?)mm\.)?"
_THICKNESS = rf"atlas\.pvc-thickness_0-6mm\.{_SMOOTH}(left|right)\.mid\.cortex\.dfs"
_JACOBIAN = rf".+\.svreg\.inv\.jacobian\.{_SMOOTH}nii(\.gz)?"
_DIFFUSION = rf".+\.RAS\.(?P<corrected>correct\.)?atlas\.(?P<what>\w+)\.{_SMOOTH}nii(\.gz)?"
_ROI_TABLE = r".+\.roiwise\.stats\.txt"
_LABEL_FILE = r"brainsuite_labeldescription.*\.xml"
ATLASES = ("BCI-DNI", "BrainSuiteAtlas1", "USCBrain", "USCLobes")
_ROI_COLUMNS = {
    "Mean_Thickness(mm)": ("thickness", "mm"),
    "GM_Volume(mm^3)": ("gm_volume", "mm^3"),
    "CSF_Volume(mm^3)": ("csf_volume", "mm^3"),
    "WM_Volume(mm^3)": ("wm_volume", "mm^3"),
    "Total_Volume(GM+WM)(mm^3)": ("volume", "mm^3"),
    "Cortical_Area_mid(mm^2)": ("area_mid", "mm^2"),
    "Cortical_Area_inner(mm^2)": ("area_inner", "mm^2"),
    "Cortical_Area_pial(mm^2)": ("area_pial", "mm^2"),
    "Cortical_Area(mm^2)": ("area", "mm^2"),
}
_WHOLE_BRAIN = {1: "CSF", 2: "GM", 3: "WM"}
_FIRST_CORTICAL, _LAST_CORTICAL = 100, 600


def detect(tree: Tree) -> str | None:
    found = tree.any("", f"{_THICKNESS}|{_ROI_TABLE}") or tree.any("anat", _JACOBIAN)
    found = found or tree.any("dwi", _DIFFUSION) or brainsuite_dashboard.is_present(tree)
    return TITLE if found else None


def describe(tree: Tree) -> Descriptions:
    logs = {_home(path): tree.peek(path, _atlas_in) for path in _logs(tree)}
    known = set(filter(None, logs.values()))
    # BCI-DNI is the app's default.
    usual = next(iter(known)) if len(known) == 1 else "BCI-DNI"

    def atlas_of(path: Path) -> str:
        return logs.get(_home(path)) or usual

    def measure(what: str, units: str, path: Path, mm: str) -> Measure:
        return Measure(named(what, atlas_of(path), smoothing_label(mm)), units, atlas_of(path))

    for path, fields in tree.find("", _THICKNESS):
        left, right = (
            path.with_name(re.sub("left|right", s, path.name)) for s in ("left", "right")
        )
        thickness = measure("thickness", "mm", path, fields["mm"])
        yield both_hemispheres(tree, thickness, owner_of(_home(path)), left, right)
    for path, fields in tree.find("", _JACOBIAN):
        yield scan_of(measure("jacobian", "", path, fields["mm"]), owner_of(_home(path)), path)
    for path, fields in tree.find("", _DIFFUSION):
        what = fields["what"].lower()
        diffusion = measure(what, "" if what.endswith("fa") else "mm^2/s", path, fields["mm"])
        yield scan_of(diffusion, owner_of(_home(path)), path, rank=not fields["corrected"])

    names: dict[str, RegionNames | None] = {}
    for path, _ in tree.find("", _LABEL_FILE):
        if not names.get(atlas_of(path)) and (labels := tree.peek(path, read_label_names)):
            names[atlas_of(path)] = RegionNames(labels)
    for path, _ in tree.find("", _ROI_TABLE):
        yield from _regions(tree, path, atlas_of(path), tree.labels or names.get(atlas_of(path)))
    yield from brainsuite_dashboard.describe(tree)
    yield from leave_out(tree, "anat|dwi", r".*(label|mask)\.nii(\.gz)?", LABELS)
    yield from leave_out(tree, "anat|dwi", r"(?!sub-.*_space-).*\.(dfs|nii|nii\.gz)", NATIVE)


def _home(path: Path) -> Path:
    """Return the folder of the scan that a file belongs to."""
    return path.parent.parent if path.parent.name in ("anat", "dwi") else path.parent


def _logs(tree: Tree) -> list[Path]:
    logs = (path for path, _ in tree.find("", r".+\.svreg\.log"))
    return [path for path in logs if tree.has(path) and path.stat().st_size]


def _atlas_in(log: Path) -> str | None:
    """Name the atlas in the command that an SVReg log records on its second line."""
    with log.open(errors="replace") as file:
        file.readline(10_000)
        command = file.readline(10_000)
    return next((atlas for atlas in ATLASES if atlas in command), None)


def _regions(tree: Tree, path: Path, atlas: str, names: RegionNames | None) -> Descriptions:
    who, columns = owner_of(_home(path)), tree.peek(path, _columns_in) or []
    for column in columns:
        what, units = _ROI_COLUMNS[column]
        scan = Scan(who, (path,), partial(_open_column, path, column), column)
        measure = Measure(named(what, "roi", atlas), units, labels=names)
        yield ScanOf(measure, names.applied_to(scan) if names else scan)
    if "GM_Volume(mm^3)" in columns:
        yield metrics(who, "T1w", path, partial(_totals, path), covariate=str)


def _columns_in(path: Path) -> list[str]:
    header = first_letters(path, 1000)
    if "ROI_ID" not in header:
        raise FormatError("has no column ROI_ID")
    return [column for column in _ROI_COLUMNS if column in header]


def _open_column(path: Path, column: str) -> Image:
    table = parse_table(path)
    ids, values = table.all_numbers("ROI_ID").astype(int), table.all_numbers(column)
    kept = ~np.isin(ids, [0, *_WHOLE_BRAIN])
    if "Volume" not in column:
        kept &= (ids >= _FIRST_CORTICAL) & (ids <= _LAST_CORTICAL)  # The rest hold a filler 0.
    return held(RegionSpace(tuple(map(str, ids[kept]))), values[kept])


def _totals(path: Path) -> dict[str, float]:
    table = parse_table(path)
    rows = {int(label): row for row, label in enumerate(table.all_numbers("ROI_ID"))}
    return {
        f"total_{tissue.lower()}_volume": table.all_numbers(f"{tissue}_Volume(mm^3)")[rows[label]]
        for label, tissue in _WHOLE_BRAIN.items()
        if label in rows
    }
