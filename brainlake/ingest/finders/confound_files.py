"""Confounds that the user points at by pattern, for the scans of one measure."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from brainlake.errors import BrainlakeError, counted, listed
from brainlake.formats.image import ReadOptions
from brainlake.formats.side_files.confounds import read_confounds
from brainlake.ingest.attachments import Attachment, confounds, read_item
from brainlake.ingest.finders.pattern import find_by_patterns
from brainlake.ingest.loading.plans import LoadPlan
from brainlake.store.attachments.confounds import attached_to
from brainlake.store.identifiers import Entities


def confounds_file(path: Path, who: Entities) -> Attachment:
    """Describe a file of confounds, with its sidecar, which tells the kinds of component apart."""
    files = [path, *filter(Path.is_file, [path.with_suffix(".json")])]
    return confounds(who, files, partial(read_confounds, path))


def find_confound_files(
    pattern: str, measure: str, plan: LoadPlan
) -> tuple[list[Attachment], dict[str, str], list[str]]:
    """Find confounds for the scans that are stored or about to be.

    Return those that fit their scan, the reason for each file that does not, and notes.
    """
    frames = {
        s.entities.key: h.n_frames for s, h in zip(plan.changes.to_load, plan.headers, strict=True)
    }
    if plan.base and plan.base.is_series:
        stored = plan.base.scans["n_frames"].to_numpy()
        frames = {key: stored[row] for key, row in plan.base.rows_by_key.items()} | frames
    if not any(frames.values()):
        raise BrainlakeError("--confounds was given, but the scans are not time series.")

    found = find_by_patterns([pattern], ReadOptions())
    files = {scan.entities.key: scan for scan in found.scans}
    if not files.keys() & frames.keys():
        raise BrainlakeError(
            f"No file of {pattern} belongs to a scan: they are of "
            f"{listed((scan.entities.label for scan in found.scans), 3)}. Use the same "
            "placeholders in both patterns."
        )
    odd = {name: why for name, why in found.odd.items() if found.whose[name].key in frames}
    fitting = []
    for key, scan in files.items():
        if key in frames:
            one = replace(confounds_file(scan.files[0], scan.entities), origin=attached_to(measure))
            item = read_item(one)
            if isinstance(item, str):
                odd[scan.name] = item
            elif len(item.values) != frames[key]:
                odd[scan.name] = f"has {len(item.values)} rows, but its scan {frames[key]} frames"
            else:
                fitting.append(one)
    lacking = [
        scan.entities.label for scan in plan.changes.to_load if scan.entities.key not in files
    ]
    note = f"{counted(len(lacking), 'scan')} without a confounds file: {listed(lacking)}."
    return fitting, odd, [note] if lacking else []
