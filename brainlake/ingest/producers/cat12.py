"""CAT12: modulated tissue maps, resampled surface maps, regional values and quality ratings."""

import re
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from brainlake.errors import FormatError
from brainlake.formats.image import Image, held
from brainlake.formats.text.decoding import read_bounded
from brainlake.formats.text.numbers import to_number
from brainlake.ingest.attachments import metrics, picture
from brainlake.ingest.listing.descriptions import (
    NATIVE,
    Descriptions,
    Measure,
    ScanOf,
    leave_out,
    named,
    scan_of,
    smoothing_label,
)
from brainlake.ingest.listing.tree import Tree, owner_of
from brainlake.ingest.scans import Scan
from brainlake.spaces.regions import RegionSpace
from brainlake.store.identifiers import Entities, entities_of

TITLE = "CAT12"
_TISSUE = r"(?P<smooth>s(?P<mm>\d*))?mwp(?P<tissue>[123])(?P<id>.+)\.nii(\.gz)?"
_SURFACE = r"(s(?P<mm>\d+)(mm)?\.)?mesh\.(?P<what>\w+)\.resampled(?P<low>_32k)?\.(?P<id>.+)\.gii"
_REPORT = r"cat_(?P<id>.+)\.xml"
_REGIONS = r"catROIs?_(?P<id>.+)\.xml"
_TISSUES = {"1": "gm", "2": "wm", "3": "csf"}
_ROI_VALUES = {f"V{tissue}": (f"{tissue}_volume", "ml") for tissue in _TISSUES.values()}
_ROI_VALUES |= {"thickness": ("thickness", "mm")}
_ANYONE = re.compile(r"t1w?|anat|mprage|struct", re.IGNORECASE)


def detect(tree: Tree) -> str | None:
    found = tree.any("mri", _TISSUE) or tree.any("", f"{_REPORT}|catROIs?_.+\\.xml")
    return TITLE if found or tree.any("surf", _SURFACE) else None


def describe(tree: Tree) -> Descriptions:
    for path, f in tree.find("", _TISSUE):
        variant = smoothing_label(f["mm"]) or ("smooth" if f["smooth"] else "")
        name = named(_TISSUES[f["tissue"]], "volume", "MNI152", variant)
        yield scan_of(Measure(name, space="MNI152"), _who(path, f["id"]), path)
    for path, f in tree.find("", _SURFACE):
        space = "cat32k" if f["low"] else "fsaverage"
        units = "mm" if f["what"] == "thickness" else ""
        measure = Measure(named(f["what"], space, smoothing_label(f["mm"])), units, space)
        yield scan_of(measure, _who(path, f["id"]), path)
    for path, f in tree.find("", _REGIONS):
        for atlas, value in tree.peek(path, _contents) or ():
            what, units = _ROI_VALUES.get(value, (value, ""))
            read = partial(_open_regions, path, atlas, value)
            scan = Scan(_who(path, f["id"]), (path,), read, f"{atlas} {value}")
            yield ScanOf(Measure(named(what, atlas), units), scan)
    for path, f in tree.find("", _REPORT):
        yield metrics(_who(path, f["id"]), "T1w", path, partial(_ratings, path), {"TIV": "TIV"}.get)
    for path, f in tree.find("", r"catreportj_(?P<id>.+)\.jpg"):
        yield picture(_who(path, f["id"]), "report", path, "CAT12 report")
    yield from leave_out(tree, "mri|surf", r"p[0-3].+\.nii(\.gz)?|[lr]h\..+", NATIVE)


def _who(path: Path, name: str) -> Entities:
    """Tell whose file it is by the T1w's name or, if that is everyone's, by its folders."""
    if not _ANYONE.fullmatch(name):
        return entities_of(name)
    steps = ("mri", "surf", "label", "report", "anat")
    return owner_of(next(folder for folder in path.parents if folder.name not in steps))


def _parse(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(read_bounded(path))
    except ElementTree.ParseError as error:
        raise FormatError(f"is not whole XML ({error})") from None


def _contents(path: Path) -> list[tuple[str, str]]:
    """List the (atlas, value) pairs that a file of regions holds."""
    return [(atlas.tag, value.tag) for atlas in _parse(path) for value in atlas.iterfind("data/*")]


def _open_regions(path: Path, atlas: str, value: str) -> Image:
    """Read one value of each region of an atlas, by name: the hemispheres share their IDs."""
    element = next(child for child in _parse(path) if child.tag == atlas)
    names = [(item.text or "").strip() for item in element.iterfind("names/item")]
    text = next(child.text or "" for child in element.iterfind("data/*") if child.tag == value)
    values = np.array(re.findall(r"[^\s;,\[\]]+", text), dtype=np.float64)
    if len(values) != len(names):
        raise FormatError(f"has {len(values)} values of {value} for {len(names)} {atlas} regions")
    return held(RegionSpace(tuple(names)), values)


def _ratings(path: Path) -> dict[str, float]:
    """Read CAT12's ratings, which are marks from 0.5 (best) to 10.5, and the TIV in ml."""
    root = _parse(path)
    texts = {child.tag: child.text for child in root.iterfind("qualityratings/*")}
    texts["TIV"] = root.findtext("subjectmeasures/vol_TIV")
    numbers = {name: to_number((text or "").strip()) for name, text in texts.items()}
    return {name: number for name, number in numbers.items() if number is not None}
