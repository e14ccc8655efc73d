"""PhiPipe. Its folders and prefixes are the user's choice, so files are told by their endings."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from brainlake.errors import FormatError
from brainlake.formats.image import Image, ReadOptions
from brainlake.formats.registry import open_image
from brainlake.formats.side_files.confounds import FD, read_motion, read_trace, with_displacement
from brainlake.formats.text.decoding import read_text
from brainlake.formats.text.numbers import to_number
from brainlake.ingest.attachments import confounds, metrics, picture
from brainlake.ingest.listing.descriptions import (
    NATIVE,
    Descriptions,
    Measure,
    leave_out,
    named,
    scan_of,
)
from brainlake.ingest.listing.tree import Tree, owner_of
from brainlake.ingest.participants.summaries import summary_name
from brainlake.ingest.scans import RegionNames, adjust_image, take_locations
from brainlake.spaces.regions import RegionSpace
from brainlake.store.identifiers import Entities

TITLE = "PhiPipe"
_ROWS = "time-by-region"
_ATLAS = r"(?P<prefix>.+)_(?P<atlas>DKAseg|SchaeferAseg)"
_ANATOMY = r".+_(?P<atlas>DK|Schaefer|Aseg)_(?P<what>thickness|area|volume)\.(mean|sum)"
_FUNCTION = rf"{_ATLAS}_(?P<what>roicc|alff|falff|reho)\.mean"
_MATRIX = rf"{_ATLAS}_(?P<what>roicc|vwroicc|prob)\.matrix"
_TRACTS = r".+_(?P<atlas>JHUlabel|JHUtract)_(?P<what>FA|MD|AD|RD)\.mean"
_UNITS = {"thickness": "mm", "area": "mm^2", "volume": "mm^3"}
_UNITS |= dict.fromkeys(("MD", "AD", "RD"), "mm^2/s")
_MATRICES = {"roicc": ("fc", "r"), "vwroicc": ("fc_voxelwise", "Fisher z"), "prob": ("sc", "")}
_STEPS = "masks|reg|mni|motion|dtifit"


def detect(tree: Tree) -> str | None:
    found = tree.any("stats", _ANATOMY) or tree.any("motion", r".+_mc\.metric")
    found = found or any(tree.any("stats/[^/]+", name) for name in (_FUNCTION, _MATRIX, _TRACTS))
    return TITLE if found else None


def describe(tree: Tree) -> Descriptions:
    for path, f in tree.find("stats", _ANATOMY):
        measure, who = Measure(named(f["what"], f["atlas"]), _UNITS[f["what"]]), _who(path, 1)
        yield scan_of(
            measure, who, path, layout=_ROWS, change=partial(adjust_image, change=_regions)
        )
        yield metrics(who, measure.name, path, partial(_totals, path), covariate=str)
    for path, f in tree.find("stats/dti", _TRACTS):
        measure = Measure(named(f["what"].lower(), f["atlas"]), _UNITS.get(f["what"], ""))
        yield scan_of(measure, _who(path, 2), path, layout=_ROWS)
    for path, f in tree.find("stats/[^/]+", _FUNCTION):
        who, series = _who(path, 2, f["prefix"]), f["what"] == "roicc"
        name = named("bold" if series else f["what"], who.task, f["atlas"])
        yield scan_of(Measure(name, is_series=series), who, path, layout=_ROWS)
    names = _matrix_labels(tree)
    for path, f in tree.find("stats/[^/]+", _MATRIX):
        who = _who(path, 2, "" if f["what"] == "prob" else f["prefix"])
        what, units = _MATRICES[f["what"]]
        change = names[f["atlas"]].applied_to if f["atlas"] in names else None
        measure = Measure(named(what, who.task, f["atlas"]), units)
        yield scan_of(measure, who, path, layout="matrix", change=change)

    for path, f in tree.find("mni", r"(?P<prefix>.+)_mni(?P<what>alff|falff|reho)?\.nii\.gz"):
        who, is_map = _who(path, 1, f["prefix"]), bool(f["what"])
        name = named(f["what"] or "bold", who.task, "MNI152")
        yield scan_of(Measure(name, "z" if is_map else "", "MNI152", not is_map), who, path)
    for path, f in tree.find("dtifit", r".+_mni(?P<what>FA|MD|AD|RD)\.nii\.gz"):
        name = named(f["what"].lower(), "FMRIB58")
        yield scan_of(Measure(name, _UNITS.get(f["what"], ""), "FMRIB58"), _who(path, 1), path)
    yield from _describe_qc(tree)
    yield from leave_out(tree, f"{_STEPS}|eddy", r".+\.nii\.gz", NATIVE)


def _who(path: Path, depth: int, prefix: str = "") -> Entities:
    """Tell whose file it is, taking any prefix but `bold` for the task.

    `depth` folders lie between the file and its `t1_proc`, whose parent is the participant's.
    """
    step = path.parents[depth]
    home = step if step.name.startswith(("sub-", "ses-")) else step.parent
    return replace(owner_of(home), task="" if prefix == "bold" else prefix)


def _regions(image: Image) -> Image:
    """Drop the whole-brain totals that are listed among the regions."""
    names = getattr(image.space, "names", ())
    kept = [n for n, name in enumerate(names) if not summary_name(name)]
    return take_locations(image, RegionSpace(tuple(names[n] for n in kept)), np.array(kept))


def _totals(path: Path) -> dict[str, float]:
    image = open_image(path, ReadOptions(_ROWS))
    names = map(summary_name, getattr(image.space, "names", ()))
    return {name: value for name, value in zip(names, image.values()[0], strict=True) if name}


def _matrix_labels(tree: Tree) -> dict[str, RegionNames]:
    """Read each atlas's region names from the coverage tables, which list them in order.

    The matrices beside them have no header.
    """
    names: dict[str, RegionNames] = {}
    for path, f in tree.find("stats/[^/]+", rf"{_ATLAS}.*\.info"):
        if f["atlas"] not in names and tree.has(path) and (labels := tree.peek(path, _labels_in)):
            names[f["atlas"]] = RegionNames(labels)
    return names


def _labels_in(path: Path) -> dict[int, str]:
    rows = [line.split() for line in read_text(path).split("\n")]
    return {int(row[0]): row[1] for row in rows if len(row) > 1 and row[0].isdecimal()}


def _describe_qc(tree: Tree) -> Descriptions:
    """Describe the confounds, QC metrics and pictures."""
    runs = {}
    for path, f in tree.find("motion", r"(?P<prefix>.+)_mc\.(?P<kind>matrix|metric)"):
        who = runs[path.parents[1]] = _who(path, 1, f["prefix"])
        if f["kind"] == "metric":
            yield metrics(who, "bold", path, partial(_read_metrics, path))
        else:
            fd, censor = (tree.beside(path, f"{path.stem}.{end}") for end in ("fd", "censor"))
            files = [file for file in (path, fd, censor) if file]
            yield confounds(who, files, partial(_read_motion, path, fd, censor))
    for path, f in tree.find("cat", r".+_(?P<what>IQR|TIV)\.txt"):
        read, is_total = partial(_read_numbers, path, f["what"]), f["what"] == "TIV"
        yield metrics(_who(path, 1), f["what"], path, read, covariate=str if is_total else None)
    for path, _ in tree.find("eddy", r".+\.CNR"):
        yield metrics(_who(path, 1), "dwi", path, partial(_read_numbers, path, "CNR"))
    for path, _ in tree.find(_STEPS, r".+\.png"):
        yield picture(runs.get(path.parents[1]) or _who(path, 1), path.stem, path)


def _read_metrics(path: Path) -> dict[str, float]:
    pairs = re.findall(r"^(\w+):\s*(\S+)", read_text(path), re.MULTILINE)
    return {name: number for name, text in pairs if (number := to_number(text)) is not None}


def _read_numbers(path: Path, name: str) -> dict[str, float]:
    words = (to_number(word.rstrip("%")) for word in read_text(path).split())
    numbers = [number for number in words if number is not None]
    return {f"{name}_{n}" if len(numbers) > 1 else name: v for n, v in enumerate(numbers, 1)}


def _read_motion(path: Path, fd: Path | None, censor: Path | None) -> pd.DataFrame:
    table = with_displacement(read_motion(path, "afni"))
    if fd:
        table[FD] = [np.nan, *read_trace(fd, len(table))[1:]]
    kept = read_trace(censor, len(table)) if censor else np.ones(len(table))
    if not np.isin(kept, (0, 1)).all():
        raise FormatError("has a .censor file with values other than 0 and 1")
    frames = np.arange(len(table))
    spikes = {f"motion_outlier{n:02}": 1.0 * (frames == t) for n, t in enumerate(frames[kept == 0])}
    return pd.concat([table, pd.DataFrame(spikes, table.index)], axis=1)
