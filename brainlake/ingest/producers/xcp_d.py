"""XCP-D: denoised series, regional series and connectivity, ALFF and ReHo."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from brainlake.formats.text.tables import parse_table
from brainlake.ingest.attachments import metrics
from brainlake.ingest.finders.confound_files import confounds_file
from brainlake.ingest.finders.sidecars import with_sidecars
from brainlake.ingest.listing.bids import BidsFile, datasets_of, describe_figures
from brainlake.ingest.listing.descriptions import (
    CONCATENATED,
    NATIVE,
    Descriptions,
    LeftOut,
    Measure,
    named,
    scan_of,
)
from brainlake.ingest.listing.tree import Tree
from brainlake.ingest.producers.fmriprep import describe_anatomy
from brainlake.store.identifiers import Entities

TITLE = "XCP-D"
_PARCELS = (".tsv", ".ptseries.nii", ".pconn.nii", ".pscalar.nii")
_DENSE = (".nii.gz", ".nii", ".dtseries.nii", ".dscalar.nii")
_MAPS = ("alff", "reho", "coverage", "thickness", "curv", "sulc")


def detect(tree: Tree) -> str | None:
    return TITLE if datasets_of(tree, "xcpd") else None


def describe(tree: Tree) -> Descriptions:
    for files in datasets_of(tree, "xcpd").values():
        joined = {whole.key for file in files for whole in _concatenations(file.who)}
        sidecars = {
            file.who.key: file.path
            for file in files
            if (file.suffix, file.extension) == ("bold", ".json")
            and file.get("desc") == "denoised"
            and tree.has(file.path)
        }
        for file in files:
            if file.extension not in _PARCELS + _DENSE:
                continue
            if file.who.task and file.who.key in joined:
                yield LeftOut(file.path, CONCATENATED)
            elif file.suffix == "motion":
                yield replace(confounds_file(file.path, file.who), rank="desc" not in file.pairs)
            elif file.suffix == "qc":
                yield metrics(file.who, "bold", file.path, partial(_first_row, file.path))
            elif file.get("atlas") or file.get("seg") or not file.is_native:
                yield from _measure(file, sidecars.get(file.who.key))
            elif file.extension in _DENSE:
                yield LeftOut(file.path, NATIVE)
        yield from describe_figures(files)


def _concatenations(who: Entities) -> list[Entities]:
    """Return what XCP-D would call this run once it is joined to the scan's other runs."""
    undirected = "_".join(part for part in who.qualifier.split("_") if not part.startswith("dir-"))
    wholes = replace(who, run=""), replace(who, run="", qualifier=undirected)
    return [whole for whole in wholes if whole != who]


def _measure(file: BidsFile, sidecar: Path | None) -> Descriptions:
    atlas, desc = file.get("atlas") or file.get("seg"), file.get("desc")
    said = (file.get("stat"), file.get("measure"), file.suffix, desc)
    variant = "" if desc in ("denoised", *_MAPS) else desc.replace("denoisedSmoothed", "smooth")
    layout, units = None, ""
    if "pearsoncorrelation" in said:
        what, layout, units = "fc", "matrix", "r"
    elif kind := next((kind for kind in _MAPS if kind in said and (atlas or file.who.task)), None):
        what = kind
    elif (atlas and file.suffix == "timeseries") or desc.startswith("denoised"):
        what, layout = "bold_denoised", "time-by-region"
    else:
        yield from describe_anatomy(file)
        return
    is_series = what == "bold_denoised"
    space = file.get("space") if atlas else file.space
    measure = Measure(named(what, file.who.task, atlas, space, variant), units, space, is_series)
    timed = partial(with_sidecars, sidecars=[sidecar] if sidecar and is_series else [])
    is_twin = bool(atlas) and file.extension != ".tsv"
    layout = layout if file.extension == ".tsv" else None
    yield scan_of(measure, file.who, file.path, layout=layout, change=timed, rank=is_twin)


def _first_row(path: Path) -> dict[str, float]:
    table = parse_table(path)
    values = {name: table.numbers(name)[0][0] for name in table.columns}
    entities = ("sub", "ses", "task", "run", "acq", "res", "den")
    return {name: v for name, v in values.items() if np.isfinite(v) and name not in entities}
