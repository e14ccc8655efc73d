"""QSIRecon: scalar maps, tract means and connectomes, by workflow."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from brainlake.formats.arrays.matlab import numeric_variables, open_matlab, read_labels
from brainlake.formats.image import Image, ReadOptions, held
from brainlake.formats.text.tables import parse_table
from brainlake.ingest.listing.bids import BidsFile, datasets_of, describe_figures
from brainlake.ingest.listing.descriptions import (
    LABELS,
    NATIVE,
    Descriptions,
    LeftOut,
    Measure,
    ScanOf,
    named,
    scan_of,
)
from brainlake.ingest.listing.tree import Tree
from brainlake.ingest.scans import Scan
from brainlake.spaces.regions import RegionSpace

TITLE = "QSIRecon"
_NOT_SCALAR = ("direction", "fod", "inliermask", "tensor")


def detect(tree: Tree) -> str | None:
    return TITLE if datasets_of(tree, "qsirecon") else None


def describe(tree: Tree) -> Descriptions:
    for root, files in datasets_of(tree, "qsirecon").items():
        workflow = root.name.removeprefix("qsirecon-") if root.name.startswith("qsirecon-") else ""
        for file in files:
            if (file.suffix, file.extension) == ("connectivity", ".mat"):
                yield from _connectomes(tree, file, workflow)
            elif (file.suffix, file.extension) == ("scalarstats", ".tsv"):
                yield from _tracts(tree, file, workflow)
            elif file.extension in (".nii.gz", ".nii", ".mif.gz", ".tck.gz"):
                yield _map(file, workflow)
        yield from describe_figures(files)


def _map(file: BidsFile, workflow: str) -> ScanOf | LeftOut:
    param, model = file.get("param") or file.get("mdp") or file.get("mfp"), file.get("model")
    if file.is_native:
        return LeftOut(file.path, NATIVE)
    if file.suffix != "dwimap":
        return LeftOut(file.path, LABELS)
    if param in _NOT_SCALAR or ".nii" not in file.extension:
        return LeftOut(file.path, "directions or masks, not one measurement per voxel")
    name = named(param, model, workflow, file.space, file.get("label"), file.get("desc"))
    return scan_of(Measure(name, space=file.space), file.who, file.path)


def _connectomes(tree: Tree, file: BidsFile, workflow: str) -> Descriptions:
    variables = tree.peek(file.path, numeric_variables) or {}
    atlases = [m[1] for name in variables if (m := re.fullmatch(r"atlas_(.+)_region_ids", name))]
    for variable in variables:
        if match := re.fullmatch(r"atlas_(.+)_connectivity", variable):
            fitting = [atlas for atlas in atlases if match[1].startswith(f"{atlas}_")]
            atlas = max(fitting, key=len, default=match[1].partition("_")[0])
            measure = Measure(named("sc", atlas, workflow, match[1].removeprefix(f"{atlas}_")))
            read = partial(_open_connectome, file.path, variable, atlas)
            yield ScanOf(measure, Scan(file.who, (file.path,), read, variable))


def _open_connectome(path: Path, variable: str, atlas: str) -> Image:
    size = numeric_variables(path)[variable][0]
    found = (read_labels(path, f"atlas_{atlas}_region_{kind}") for kind in ("labels", "ids"))
    names = next((n for n in found if n and len(n) == len(set(n)) == size), None)
    return open_matlab(path, ReadOptions("matrix", variable=variable), names)


def _tracts(tree: Tree, file: BidsFile, workflow: str) -> Descriptions:
    if "bundles" not in file.pairs:
        yield LeftOut(file.path, "means of the scalar maps by atlas, in a layout that is not read")
        return
    for scalar in tree.peek(file.path, _scalars) or ():
        measure = Measure(named(scalar, workflow, "bundles", file.get("bundles")))
        read = partial(_open_tracts, file.path, scalar)
        yield ScanOf(measure, Scan(file.who, (file.path,), read, scalar))


def _scalars(path: Path) -> list[str]:
    table = parse_table(path)
    return list(dict.fromkeys(table.columns[table.require("variable_name")]))


def _open_tracts(path: Path, scalar: str) -> Image:
    table = parse_table(path)
    bundles, scalars = (
        np.array(table.columns[table.require(c)]) for c in ("bundle", "variable_name")
    )
    rows = scalars == scalar
    means = table.all_numbers(table.require("mean"))
    return held(RegionSpace(tuple(bundles[rows].tolist())), means[rows])
