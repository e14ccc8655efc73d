"""The BrainSuite fMRI Pipeline, alone or inside the BIDS App."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from brainlake.formats.grayordinates import standard_grayordinates
from brainlake.formats.image import Image
from brainlake.formats.side_files.confounds import read_motion, read_trace, with_displacement
from brainlake.ingest.attachments import confounds
from brainlake.ingest.listing.descriptions import (
    NATIVE,
    Descriptions,
    Measure,
    leave_out,
    named,
    scan_of,
)
from brainlake.ingest.listing.tree import Tree, owner_of
from brainlake.ingest.scans import adjust_image, take_locations
from brainlake.spaces.templates import fs_lr_cortex
from brainlake.store.identifiers import Entities, entities_of

TITLE = "BFP"
_SERIES = r"(?P<scan>.+)_bold\.32k\.GOrd(?P<filtered>\.filt)?\.mat"
_MAPS = r"(?P<scan>.+)_bold\.(?P<what>ALFF|fALFF|ALFF_Z)\.GOrd\.mat"
# Further traces beside the motion file: their suffix, and the column to take.
_TRACES = {"dvars": ("mco.txt", 0), "ssim_before": ("mc.ssim.txt", 0), "ssim": ("mc.ssim.txt", 1)}


def detect(tree: Tree) -> str | None:
    return TITLE if tree.any("", r".+\.GOrd(\.filt)?\.mat|BFP_log\.txt") else None


def describe(tree: Tree) -> Descriptions:
    for path, fields in tree.find("", _SERIES):
        who = _who(path, fields["scan"])
        name = named("bold", who.task, "fsLR", "tNLM" if fields["filtered"] else "")
        measure = Measure(name, space="fsLR", is_series=True)
        yield scan_of(measure, who, path, layout="region-by-time", variable="dtseries")
    for path, fields in tree.find("", _MAPS):
        who = _who(path, fields["scan"])
        measure = Measure(named(fields["what"].lower(), who.task, "fsLR"), space="fsLR")
        yield scan_of(
            measure, who, path, variable="data", change=partial(adjust_image, change=_cortex)
        )
    for path, fields in tree.find("func", r"(?P<scan>.+)_bold\.mc\.1D"):
        traces = {
            name: (trace, column)
            for name, (suffix, column) in _TRACES.items()
            if (trace := tree.beside(path, f"{fields['scan']}_bold.{suffix}"))
        }
        files = dict.fromkeys([path, *(trace for trace, _ in traces.values())])
        yield confounds(
            _who(path, fields["scan"]), list(files), partial(_read_motion, path, traces)
        )
    reason = "voxels of BFP's own 3 mm grid, whose positions are not in the files"
    yield from leave_out(tree, "", r".+\.BOrd\.mat", reason)
    yield from leave_out(tree, "", r".+\.SCT\.GOrd\.mat", "15 unnamed shape features per vertex")
    yield from leave_out(tree, "func", r"(?!.*_space-).+\.nii(\.gz)?", NATIVE)


def _who(path: Path, stem: str) -> Entities:
    """Tell whose scan a file is from the start of its name.

    That is the participant's folder, then `task-rest`, or any label if BFP ran alone.
    """
    home = path.parent.parent
    if path.parent.name != "func" or not stem.startswith(f"{home.name}_"):
        return entities_of(stem)
    owner, label = owner_of(home), stem.removeprefix(f"{home.name}_")
    rest = entities_of(f"sub-x_{label}")
    if rest.participant != "sub-x":
        return replace(owner, task=label)
    given = {name: value for name, value in vars(rest).items() if value and name != "participant"}
    return replace(owner, **given)


def _cortex(image: Image) -> Image:
    """Keep only the cortex: BFP computes these maps on the surface, and fills the voxels with 0."""
    if image.space.key != standard_grayordinates().key:
        return image
    return take_locations(image, fs_lr_cortex(), np.arange(fs_lr_cortex().size))


def _read_motion(motion: Path, traces: dict[str, tuple[Path, int]]) -> pd.DataFrame:
    table = with_displacement(read_motion(motion, "afni"))
    return table.assign(**{n: read_trace(path, len(table), c) for n, (path, c) in traces.items()})
