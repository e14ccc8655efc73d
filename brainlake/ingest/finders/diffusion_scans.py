"""Finds preprocessed DWI, in QSIPrep's output or by a pattern, with the files that go with it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from brainlake.errors import BrainlakeError, FormatError, listed
from brainlake.formats.image import ReadOptions
from brainlake.formats.paths import as_path
from brainlake.ingest.finders.companions import find_companion
from brainlake.ingest.finders.pattern import find_by_patterns, is_pattern, scans_of_files
from brainlake.ingest.scans import Found
from brainlake.store.identifiers import Entities, bids_entities

QSIPREP_TEMPLATE = "MNI152NLin2009cAsym"
# QSIPrep called the participant's space T1w before 1.0.
_QSIPREP_SCAN = re.compile(r"(sub-[^_]+)(_.+)?_space-(ACPC|T1w)_desc-preproc_dwi\.nii(\.gz)?")


@dataclass(frozen=True)
class Companions:
    """Patterns for the files that go with a DWI. What is left out is looked for beside it."""

    bvals: str | None = None
    bvecs: str | None = None
    mask: str | None = None
    transforms: Sequence[str] = field(default_factory=tuple)
    parcellation: str | None = None
    qsiprep_transform: bool = False


@dataclass(frozen=True)
class DiffusionScan:
    """The files of one preprocessed DWI."""

    entities: Entities
    image: Path
    gradients: tuple[Path, ...]  # .bval and .bvec, or .b
    mask: Path
    transforms: tuple[Path, ...]
    parcellation: Path | None


def is_folder(source: str) -> bool:
    return not is_pattern(source) and as_path(source).is_dir()


def find_images(source: str) -> Found:
    """Find the DWI in QSIPrep's output folder, or those that a pattern matches."""
    if is_pattern(source):
        return find_by_patterns([source], ReadOptions())
    folder, files = as_path(source), []
    for top in ("", "qsiprep/"):
        for middle in ("", "ses-*/"):
            for path in sorted(folder.glob(f"{top}sub-*/{middle}dwi/*_dwi.nii*")):
                if match := _QSIPREP_SCAN.fullmatch(path.name):
                    pairs = dict(re.findall(r"_([a-z]+)-([^_]+)", match[2] or ""))
                    files.append((bids_entities(match[1], pairs), None, path))
    if not files:
        found = (
            "holds no sub-*/dwi/*_desc-preproc_dwi.nii.gz" if folder.is_dir() else "is no folder"
        )
        raise BrainlakeError(
            f"{source} {found}. Give QSIPrep's output folder, or a quoted pattern such as "
            "'dwi/{subject}_dwi.nii.gz'."
        )
    return scans_of_files(files, ReadOptions(), "Keep one, or give a pattern")


def with_companions(who: Entities, image: Path, patterns: Companions) -> DiffusionScan:
    """Find the gradients, mask, transforms and parcellation of an image.

    If one is missing, raise FormatError with a reason that follows the image's name.
    """

    def needed(what: str, pattern: str) -> Path:
        if path := find_companion(pattern, who):
            return path.absolute()
        raise FormatError(f"has no {what} at {pattern}")

    def given_or_beside(what: str, flag: str, pattern: str | None, *names: str) -> Path:
        if pattern:
            return needed(what, pattern)
        for path in map(image.with_name, names):
            if path.exists() or path.is_symlink():
                return path
        raise FormatError(f"has no {what} beside it, such as {names[0]}. Give {flag}")

    image = image.absolute()
    stem = re.sub(r"\.\w+(\.gz)?$", "", image.name)
    # QSIPrep's .bvec does not follow FSL's convention, and its .b is not in doubt.
    gradients: tuple[Path, ...] = (image.with_name(f"{stem}.b"),)
    if patterns.bvecs and patterns.bvecs.endswith(".b"):
        gradients = (needed("gradient table", patterns.bvecs),)
    elif patterns.bvals or patterns.bvecs or not gradients[0].exists():
        if _QSIPREP_SCAN.fullmatch(image.name) and not patterns.bvecs:
            raise FormatError(
                f"needs QSIPrep's {stem}.b, without --bvals. If your b-vectors are in FSL's "
                "convention, which QSIPrep's are not, name them with --bvecs"
            )
        gradients = (
            given_or_beside("b-values", "--bvals", patterns.bvals, f"{stem}.bval", "bvals"),
            given_or_beside("b-vectors", "--bvecs", patterns.bvecs, f"{stem}.bvec", "bvecs"),
        )
    masks = [f"{stem}_mask", "nodif_brain_mask"]
    if stem.endswith("_desc-preproc_dwi"):
        masks.insert(0, stem.replace("_desc-preproc_dwi", "_desc-brain_mask"))
    elif stem.endswith("_dwi"):
        masks.insert(0, stem.removesuffix("_dwi") + "_mask")
    names = [name + suffix for name in masks for suffix in (".nii.gz", ".nii")]
    mask = given_or_beside("mask", "--mask", patterns.mask, *names)
    transforms = tuple(needed("transform", pattern) for pattern in patterns.transforms)
    if patterns.qsiprep_transform:
        transforms = (_qsiprep_transform(who, image),)
    regions = needed("parcellation", patterns.parcellation) if patterns.parcellation else None
    return DiffusionScan(who, image, gradients, mask, transforms, regions)


def _qsiprep_transform(who: Entities, image: Path) -> Path:
    """Find the session's own transform to the template, else the participant's.

    Another session's is never taken.
    """
    space = "ACPC" if "_space-ACPC_" in image.name else "T1w"
    name = f"sub-*_from-{space}_to-{QSIPREP_TEMPLATE}_mode-image_xfm.h5"
    for folder in image.parents[1 : 3 if who.session else 2]:
        found = sorted((folder / "anat").glob(name))
        if len(found) > 1:
            raise FormatError(f"has several transforms ({listed(found, 2)}). Give --transform")
        if found:
            return found[0]
    raise FormatError(f"has no anat/{name}. Give --transform, or --template and --register")
