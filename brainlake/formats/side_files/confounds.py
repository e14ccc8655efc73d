"""Confounds and motion files, brought to fMRIPrep's current column names and units."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from brainlake.errors import FormatError
from brainlake.formats.arrays.numeric_text import Numbers, numbers_in
from brainlake.formats.side_files.sidecars import read_sidecar
from brainlake.formats.text.cells import read_cells
from brainlake.formats.text.decoding import plain_name

TRANSLATIONS, ROTATIONS = ["trans_x", "trans_y", "trans_z"], ["rot_x", "rot_y", "rot_z"]
FD = "framewise_displacement"
_HEAD_RADIUS_MM = 50
# The order of a tool's first six columns, and whether its rotations are in degrees.
MOTION_FORMATS = {
    "afni": (["rot_z", "rot_x", "rot_y", "trans_z", "trans_x", "trans_y"], True),
    "fsl": (ROTATIONS + TRANSLATIONS, False),
    "hcp": (TRANSLATIONS + ROTATIONS, True),
    "spm": (TRANSLATIONS + ROTATIONS, False),
}
_FILE_NAMES = {
    "afni": r".*(\.mc|dfile.*|motion.*)\.1D",
    "fsl": r".*\.par",
    "hcp": r"Movement_Regressors(_dt)?\.txt",
    "spm": r"rp_.*\.txt",
}
_CURRENT = (*TRANSLATIONS, *ROTATIONS, FD, "global_signal", "white_matter", "csf", "dvars")
_RENAMED = {name.replace("_", ""): name for name in (*_CURRENT, "std_dvars")}
_RENAMED |= {"x": "trans_x", "y": "trans_y", "z": "trans_z", "fd": FD, "nonstddvars": "dvars"}
_RENAMED |= {"vxwisestddvars": "vx_wise_std_dvars"}
_NUMBERED = {
    "acompcor": "a_comp_cor_",
    "tcompcor": "t_comp_cor_",
    "cosine": "cosine",
    "nonsteadystateoutlier": "non_steady_state_outlier",
    "aromaaggrcomp": "aroma_motion_",
}


def read_confounds(path: Path) -> pd.DataFrame:
    """Read a table with named columns, or the motion file of a tool that its name tells."""
    numbers = _read_numbers(path)
    tool = next((t for t, name in _FILE_NAMES.items() if re.fullmatch(name, path.name)), None)
    if numbers.columns is None and tool:
        return with_displacement(read_motion(path, tool))
    if numbers.columns is None:
        raise FormatError(
            "names no columns, so their order and units are unknown. Add a header such as trans_x "
            "... rot_z (mm, radians), or keep the tool's file name: *.par, rp_*.txt, dfile*.1D"
        )
    names = [_current_name(name) for name in numbers.columns]
    if len(set(names)) < len(names):
        raise FormatError(f"has several columns for {Counter(names).most_common(1)[0][0]}")
    table = pd.DataFrame(numbers.values, columns=names)
    if (sidecar := path.with_suffix(".json")).is_file():
        table = table.rename(columns=_components_by_mask(sidecar, names))
    return with_displacement(table)


def read_motion(path: Path, tool: str) -> pd.DataFrame:
    """Read a tool's six motion parameters, as translations in mm and then rotations in radians."""
    names, in_degrees = MOTION_FORMATS[tool]
    values = _read_numbers(path).values
    if values.shape[1] not in (6, 12):
        raise FormatError(f"has {values.shape[1]} columns, not six motion parameters")
    table = pd.DataFrame(values[:, :6], columns=names)[TRANSLATIONS + ROTATIONS]
    if in_degrees:
        table[ROTATIONS] = np.radians(table[ROTATIONS])
    return table


def read_trace(path: Path, n_frames: int, column: int = 0) -> np.ndarray:
    """Read one value per frame, from a file that goes with a motion file."""
    values = _read_numbers(path).values
    if len(values) != n_frames:
        raise FormatError(f"has {n_frames} frames, but {path.name} has {len(values)}")
    return values[:, column]


def with_displacement(table: pd.DataFrame) -> pd.DataFrame:
    """Add Power's framewise displacement, if it is absent and the six parameters are there."""
    if FD in table or not {*TRANSLATIONS, *ROTATIONS} <= set(table):
        return table
    steps = table[TRANSLATIONS + ROTATIONS].diff().abs().to_numpy()
    return table.assign(**{FD: steps[:, :3].sum(1) + _HEAD_RADIUS_MM * steps[:, 3:].sum(1)})


def _read_numbers(path: Path) -> Numbers:
    return numbers_in(read_cells(path))


def _current_name(name: str) -> str:
    plain = plain_name(name)
    stem = plain.rstrip("0123456789")
    if stem in _NUMBERED and stem != plain:
        return _NUMBERED[stem] + plain[len(stem) :]
    return _RENAMED.get(plain, " ".join(name.split()))


def _components_by_mask(sidecar: Path, names: list[str]) -> dict[str, str]:
    """Return new names for the a_comp_cor columns, by the mask that the sidecar gives for each.

    Older versions of fMRIPrep call the CSF and white-matter components a_comp_cor too.
    """
    try:
        described = read_sidecar(sidecar)
    except FormatError as error:
        raise FormatError(f"has the sidecar {sidecar.name}, which {error}") from None
    counts: Counter[str] = Counter()
    renamed = {}
    for name in sorted(names, key=lambda name: (len(name), name)):
        if re.fullmatch(r"a_comp_cor_\d+", name) and isinstance(described.get(name), dict):
            letter = {"CSF": "c", "WM": "w"}.get(described[name].get("Mask"), "a")
            renamed[name] = f"{letter}_comp_cor_{counts[letter]:02}"
            counts[letter] += 1
    return renamed
