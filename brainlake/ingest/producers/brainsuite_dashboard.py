"""The QC folder of the BrainSuite BIDS App: pictures and stage codes."""

import re
from functools import partial
from pathlib import Path

from brainlake.errors import FormatError
from brainlake.formats.text.decoding import read_text
from brainlake.ingest.attachments import picture, stages
from brainlake.ingest.listing.descriptions import Descriptions
from brainlake.ingest.listing.tree import Tree
from brainlake.store.identifiers import entities_of

_SCAN_FOLDER = r"QC/(?P<id>[^/]+)(/eddyqc)?"
_CODES = re.compile(r"P|[CLQEN]+")
# By the start of a picture's name: its stage and what it shows. The longest start wins.
_PICTURES = {
    "bse": (1, "Brain mask on the T1w"),
    "bfc": (2, "Bias-corrected T1w"),
    "pvc": (3, "Tissue classes"),
    "hemilabel": (4, "Hemisphere labels"),
    "cerebro": (4, "Cerebrum mask"),
    "dewisp": (8, "Inner cortical mask"),
    "dfs": (9, "Inner cortical surface"),
    "hemisplit": (11, "Pial surface by hemisphere"),
    "Thickdfs": (12, "Cortical thickness"),
    "SVREGdfs": (13, "Labelled mid-cortical surface"),
    "svregLabel": (13, "Atlas labels on the T1w"),
    "dmriMask": (17, "Diffusion mask"),
    "PostEddy": (18, "Diffusion after eddy"),
    "translations": (18, "Eddy's translations (mm)"),
    "rotations": (18, "Eddy's rotations (degrees)"),
    "displacement": (18, "Eddy's mean displacement (mm)"),
    "PreCorrDWI": (19, "Diffusion before distortion correction"),
    "PostCorrDWI": (19, "Diffusion after distortion correction"),
    "FApvc": (19, "FA with tissue classes"),
    "FA": (19, "FA"),
    "colorFA": (19, "FA coloured by direction"),
    "mADC": (19, "Mean ADC"),
    "ssim": (32, "Similarity of fMRI frames to their reference"),
    "mco": (32, "fMRI motion outliers"),
    "Func2T1": (32, "fMRI registered to the T1w"),
}
_VIEWS = {"Cor": "coronal", "Sag": "sagittal", "Sup": "superior", "Inf": "inferior"}
_VIEWS |= {"Ant": "anterior", "Pos": "posterior"}


def is_present(tree: Tree) -> bool:
    in_root = tree.any("QC", r"(brainsuite_(state|run_params)|subjectIDs)\.json")
    return in_root or tree.any(_SCAN_FOLDER, r"bse\.png|.+\.state")


def describe(tree: Tree) -> Descriptions:
    for path, fields in tree.find(_SCAN_FOLDER, r"(?P<name>.+)\.png"):
        yield picture(entities_of(fields["id"]), fields["name"], path, *_caption(fields["name"]))
    for path, fields in tree.find(_SCAN_FOLDER, r"(?P<name>.+)\.state"):
        if fields["name"] == fields["id"]:
            yield stages(entities_of(fields["id"]), path, partial(_read_codes, path))
    for path, _ in tree.find("QC", r"brainsuite_state\.json"):
        if tree.has(path) and (people := tree.beside(path, "subjectIDs.json")):
            ids, codes = _listed(people, "subjects"), _listed(path, "process_states")
            for label, own in zip(ids, codes, strict=True) if len(ids) == len(codes) else ():
                yield stages(entities_of(label), path, partial(_checked, own), rank=1)


def _caption(name: str) -> tuple[str, str]:
    """Return the caption and the stage of a picture, by its name."""
    start = max((start for start in _PICTURES if name.startswith(start)), key=len, default=None)
    if start is None:
        return name, ""
    (stage, caption), view = _PICTURES[start], name.removeprefix(start)
    view = f"scan {int(view) + 1}" if view.isdecimal() else _VIEWS.get(view.title(), view.lower())
    return f"{caption} ({view})" if view else caption, str(stage)


def _listed(path: Path, key: str) -> list[str]:
    """Read the strings of one list in a JSON file.

    It is not parsed as JSON, because the app's state file is not valid while the app starts.
    """
    try:
        found = re.search(rf'"{key}"\s*:\s*\[([^\]]*)\]', read_text(path))
    except (FormatError, OSError):
        return []
    return re.findall(r'"([^"]*)"', found[1]) if found else []


def _read_codes(path: Path) -> str:
    return _checked(read_text(path).strip().strip("\"'"))


def _checked(codes: str) -> str:
    if not _CODES.fullmatch(codes):
        raise FormatError(f"has {codes[:40]!r}, where a letter per stage should be")
    return codes
