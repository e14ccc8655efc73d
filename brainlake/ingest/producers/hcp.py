"""The HCP's pipelines and ciftify, which share the MNINonLinear layout."""

import re
from dataclasses import replace
from pathlib import Path

from brainlake.ingest.attachments import picture
from brainlake.ingest.finders.confound_files import confounds_file
from brainlake.ingest.listing.descriptions import (
    CONCATENATED,
    LABELS,
    NATIVE,
    Descriptions,
    LeftOut,
    Measure,
    leave_out,
    named,
    scan_of,
    smoothing_label,
)
from brainlake.ingest.listing.tree import Tree, owner_of
from brainlake.store.identifiers import Entities, entities_of

TITLE = "HCP, ciftify"
_RESULTS = r"MNINonLinear/Results/[^/]+"
_MAPS = (
    r".+\.(?P<what>thickness|curvature|sulc|corrThickness|(Smoothed)?MyelinMap(_BC)?)"
    r"(_(?P<msm>MSMAll))?\.32k_fs_LR\.dscalar\.nii"
)
_SERIES = r".+_Atlas(_s(?P<mm>\d+(\.\d+)?))?(?P<variant>_\w+)?\.dtseries\.nii"
_PARCEL_SERIES = r".+_Atlas_s(?P<mm>\d+)_(?P<atlas>.+)_meants\.csv"
_HCP_RUN = re.compile(
    r"[rt]fMRI_(?P<task>[A-Za-z]+)(?P<run>\d*)(_(?P<acq>7T))?(_(?P<dir>LR|RL|AP|PA))?"
)
_UNITS = {"thickness": "mm", "corrThickness": "mm", "curvature": "1/mm"}


def detect(tree: Tree) -> str | None:
    if not tree.any(f"MNINonLinear/fsaverage_LR32k|{_RESULTS}", ".+"):
        return None
    by_ciftify = tree.any("", r"ciftif?y?_recon_all\.log") or tree.any(_RESULTS, r".+_Atlas_s0\..+")
    return "ciftify" if by_ciftify else "HCP"


def describe(tree: Tree) -> Descriptions:
    for path, fields in tree.find("MNINonLinear/fsaverage_LR32k", _MAPS):
        name = named(fields["what"], "fsLR", fields["msm"])
        measure = Measure(name, _UNITS.get(fields["what"], ""), "fsLR")
        yield scan_of(measure, owner_of(path.parents[2]), path)

    runs = {path.parent: _run(path) for path, _ in tree.find(_RESULTS, ".+")}
    directed = {(who.participant, who.task) for who in runs.values() if "dir-" in who.qualifier}
    for path, _ in tree.find(_RESULTS, r".+\.(nii|nii\.gz|csv)|Movement_Regressors\.txt"):
        who = runs[path.parent]
        if "dir-" not in who.qualifier and (who.participant, who.task) in directed:
            yield LeftOut(path, CONCATENATED)
        else:
            yield from _of_run(tree, who, path)

    for path, fields in tree.find(r"qc_recon_all/(?P<id>[^/]+)", r".+\.png"):
        yield picture(entities_of(fields["id"]), path.stem, path)
    by_folder = {f"{folder.parents[2].name}_{folder.name}": who for folder, who in runs.items()}
    for path, fields in tree.find(r"qc_fmri/(?P<id>[^/]+)", r".+\.png"):
        if fields["id"] in by_folder:
            yield picture(by_folder[fields["id"]], path.stem, path)
    yield from leave_out(tree, "MNINonLinear(/.+)?", r".+\.(dlabel\.nii|label\.gii)", LABELS)
    yield from leave_out(tree, "Native|T1w", r".+\.(gii|nii|nii\.gz)", NATIVE)
    yield from leave_out(tree, "MNINonLinear", r".+\.164k_fs_LR\..+", "164k twins of the 32k maps")


def _run(path: Path) -> Entities:
    """Tell which run a file belongs to from its folder, named in the HCP's way or in BIDS's."""
    owner, name = owner_of(path.parents[3]), path.parent.name
    if match := _HCP_RUN.fullmatch(name):
        qualifier = "_".join(f"{key}-{match[key]}" for key in ("acq", "dir") if match[key])
        return replace(owner, task=match["task"].lower(), run=match["run"], qualifier=qualifier)
    run = entities_of(f"sub-x_{name.removesuffix('_desc-preproc')}")
    if run.participant != "sub-x":
        return replace(owner, task=name)
    return replace(run, participant=owner.participant, session=run.session or owner.session)


def _of_run(tree: Tree, who: Entities, path: Path) -> Descriptions:
    run = re.escape(path.parent.name)
    if match := re.fullmatch(_SERIES, path.name):
        variant = (match["variant"] or "").lstrip("_")
        name = named("bold", who.task, "fsLR", smoothing_label(match["mm"]), variant)
        yield scan_of(Measure(name, space="fsLR", is_series=True), who, path)
    elif match := re.fullmatch(rf"{run}(_(?P<variant>hp\d+_clean))?\.nii\.gz", path.name):
        name = named("bold", who.task, "MNI152NLin6Asym", match["variant"])
        mask = tree.beside(path, "brainmask_fs.2.nii.gz")
        yield scan_of(Measure(name, space="MNI152NLin6Asym", is_series=True), who, path, mask=mask)
    elif match := re.fullmatch(_PARCEL_SERIES, path.name):
        atlas = match["atlas"].removeprefix(f"{path.parents[3].name}.").removesuffix(".32k_fs_LR")
        measure = Measure(
            named("bold", who.task, atlas, smoothing_label(match["mm"])), is_series=True
        )
        yield scan_of(measure, who, path, layout="region-by-time")
    elif path.name == "Movement_Regressors.txt":
        yield confounds_file(path, who)
