"""fMRIPrep, under the names that it used before 1.2, up to 20.1, and since."""

import re
from pathlib import Path

from brainlake.ingest.finders.confound_files import confounds_file
from brainlake.ingest.finders.sidecars import Sidecars
from brainlake.ingest.listing.bids import BidsFile, datasets_of, describe_figures
from brainlake.ingest.listing.descriptions import (
    LABELS,
    NATIVE,
    Descriptions,
    LeftOut,
    Measure,
    both_hemispheres,
    named,
    scan_of,
)
from brainlake.ingest.listing.tree import Tree

TITLE = "fMRIPrep"
_VOLUMES = (".nii.gz", ".nii")
_SURFACE_MAPS = {
    "thickness": ("thickness", "mm"),
    "curv": ("curvature", "1/mm"),
    "sulc": ("sulc", ""),
}
_HEMISPHERE = re.compile(r"(?<=hemi-)[LR]|(?<=\.)[LR](?=\.func)")


def detect(tree: Tree) -> str | None:
    return TITLE if datasets_of(tree, "fmriprep") else None


def describe(tree: Tree) -> Descriptions:
    sidecars = Sidecars()
    for files in datasets_of(tree, "fmriprep").values():
        masks = {_grid(f): f.path for f in files if _is_mask(f) and tree.has(f.path)}
        for file in files:
            is_image = file.extension.endswith((*_VOLUMES, ".gii"))
            if "confounds" in (file.suffix, file.get("desc")) and file.extension == ".tsv":
                yield confounds_file(file.path, file.who)
            elif is_image and file.is_native:
                yield LeftOut(file.path, NATIVE)
            elif is_image:
                yield from _image(tree, file, masks, sidecars)
        yield from describe_figures(files)


def _is_mask(file: BidsFile) -> bool:
    is_brain = file.suffix == "brainmask" or (file.suffix, file.get("desc")) == ("mask", "brain")
    return is_brain and file.extension in _VOLUMES and not file.is_native


def _grid(file: BidsFile) -> tuple[object, ...]:
    """Return what an image has in common with its brain mask."""
    return file.folder, file.who.key, file.space


def _image(
    tree: Tree, file: BidsFile, masks: dict[tuple[object, ...], Path], sidecars: Sidecars
) -> Descriptions:
    is_bold = file.suffix == "bold" or ("_bold_" in file.name and file.suffix == "preproc")
    if is_bold or file.extension.endswith((".func.gii", ".dtseries.nii")):
        variant = file.get("variant") or file.get("desc").replace("preproc", "")
        name = named("bold", file.who.task, file.space, variant)
        measure = Measure(name, space=file.space, is_series=True)
        if _HEMISPHERE.search(file.name):
            left, right = (file.path.with_name(_HEMISPHERE.sub(s, file.name)) for s in "LR")
            yield both_hemispheres(tree, measure, file.who, left, right, change=sidecars.timed)
        else:
            mask = masks.get(_grid(file)) if file.extension in _VOLUMES else None
            yield scan_of(measure, file.who, file.path, mask=mask, change=sidecars.timed)
    elif file.suffix in ("probseg", "probtissue"):
        tissue = (file.get("label") or file.get("class")).lower()
        measure = Measure(named(tissue, "probability", file.space), space=file.space)
        yield scan_of(measure, file.who, file.path, mask=masks.get(_grid(file)))
    else:
        yield from describe_anatomy(file)


def describe_anatomy(file: BidsFile) -> Descriptions:
    """Describe an anatomical file in a standard space. XCP-D copies these too."""
    if file.suffix in _SURFACE_MAPS and file.extension == ".dscalar.nii":
        what, units = _SURFACE_MAPS[file.suffix]
        yield scan_of(Measure(named(what, file.space), units, file.space), file.who, file.path)
    elif file.suffix in ("mask", "brainmask", "dseg", "dtissue", "roi"):
        yield LeftOut(file.path, LABELS)
    elif file.suffix in ("T1w", "T2w", "boldref", "preproc"):
        yield LeftOut(file.path, "reference images, whose intensities are in arbitrary units")
