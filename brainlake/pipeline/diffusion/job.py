"""`brainlake dwi`: from what the user asks for to the scans and settings that it means."""

import os
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec

from brainlake.errors import BrainlakeError, FormatError, listed, missing_extra
from brainlake.formats.paths import PathLike, as_path, as_paths
from brainlake.ingest.finders.companions import find_companion
from brainlake.ingest.finders.diffusion_scans import (
    Companions,
    find_images,
    is_folder,
    with_companions,
)
from brainlake.ingest.report import IngestReport, odd_files_error
from brainlake.ingest.scans import chosen_participants, keep_participants
from brainlake.pipeline.diffusion.settings import (
    MNI152,
    DiffusionSettings,
    Tracking,
    check_regions,
    read_parcellation,
    read_template,
    regions_of,
)
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.maps.atlases import find_atlas
from brainlake.spaces.regions import EdgeSpace
from brainlake.stats.whole_numbers import check_seed, whole_number
from brainlake.store import layout
from brainlake.store.disk.commit import expect_write_unless_dry
from brainlake.store.jobs.checkpoints import active_checkpoints, checkpointing
from brainlake.store.measures.reading import find_measure

REGISTRATIONS = ("syn", "affine", "none")
MAX_STREAMLINES = 10_000_000


def add_diffusion(
    store: PathLike,
    source: PathLike,
    *,
    name: str = "dwi",
    bvals: PathLike | None = None,
    bvecs: PathLike | None = None,
    mask: PathLike | None = None,
    shell: float | None = None,
    template: PathLike | None = None,
    transform: PathLike | Sequence[PathLike] = (),
    register: str | None = None,
    atlas: PathLike | None = None,
    parcellation: PathLike | None = None,
    labels: PathLike | None = None,
    streamlines: int = 2000,
    min_fa: float = 0.15,
    seed: int = 0,
    participant_label: str | Sequence[str] = (),
    skip_bad: bool = False,
    overwrite: bool = False,
    dry_run: bool = False,
    memory: str | int | None = None,
    workers: int | None = None,
) -> list[IngestReport]:
    """Compute tensor maps and connectomes from preprocessed DWI, and keep them in a store.

    ``source`` is QSIPrep's output folder, or a pattern such as ``"dwi/{subject}_dwi.nii.gz"``.
    The measures are ``<name>_fa``, ``_md``, ``_ad``, ``_rd`` and ``_gfa``, and with an ``atlas``
    or a ``parcellation`` also ``_weights`` and ``_lengths``. Only new and changed scans are
    computed. The options are those of ``brainlake dwi``. Returns a report per measure.
    """
    require_extra()
    from brainlake.pipeline.diffusion.storing import DiffusionJob

    root, text, runner = layout.as_root(store), os.fspath(source), Runner(memory, workers)
    expect_write_unless_dry(root, dry_run)
    streamlines = whole_number("streamlines", streamlines, 1, MAX_STREAMLINES)
    _check_numbers(min_fa, seed, shell)
    if atlas and parcellation:
        raise BrainlakeError("Give the regions as --atlas or as --parcellation, not both.")
    if labels and not (atlas or parcellation):
        raise BrainlakeError("--labels names the regions of --atlas or --parcellation. Give one.")
    found = find_images(text)
    transforms = [str(path) for path in as_paths(transform)]
    alignment, target = _alignment(text, _text(template), transforms, register, bool(parcellation))
    patterns = Companions(
        _text(bvals),
        _text(bvecs),
        _text(mask),
        transforms,
        _text(parcellation),
        qsiprep_transform=alignment == "transform" and not transforms,
    )
    everyone = [scan.entities for scan in found.scans]
    wanted = [participant_label] if isinstance(participant_label, str) else participant_label
    if wanted:
        found = keep_participants(
            found, chosen_participants(wanted, [*everyone, *found.whose.values()])
        )
    scans, odd = [], dict(found.odd)
    for scan in found.scans:
        try:
            scans.append(with_companions(scan.entities, scan.files[0], patterns))
        except FormatError as error:
            odd[scan.name] = str(error)
    if not scans:
        raise odd_files_error(odd, any_good=False)

    tracking, table = None, as_path(labels).absolute() if labels else None
    if atlas:
        known = None if layout.is_vacant(root) else root
        regions = (
            read_parcellation(as_path(atlas), table)
            if table
            else check_regions(find_atlas(atlas, known))
        )
        tracking = Tracking(regions.names, regions, None, streamlines, float(min_fa), seed)
    elif patterns.parcellation:
        base = None if overwrite else find_measure(root, f"{name}_weights")
        if base and isinstance(base.space, EdgeSpace):
            names = base.space.regions.names
        else:
            # The regions of every scan, also of those not chosen, so that parallel jobs agree.
            paths = set()
            for who in everyone:
                with suppress(BrainlakeError):
                    paths.add(find_companion(patterns.parcellation, who))
            names = regions_of(sorted(p.absolute() for p in paths if p), table, runner)
        tracking = Tracking(names, None, table, streamlines, float(min_fa), seed)
    grid = read_template(target) if target else None
    settings = DiffusionSettings(grid, alignment, None if shell is None else float(shell), tracking)

    # Not the command's own checkpoints: these also serve a second try with --skip-bad.
    with checkpointing(root, ("dwi", name, sorted(wanted), dry_run)):
        kept = active_checkpoints()
        assert kept
        job = DiffusionJob(root, name, settings, kept, runner, overwrite, skip_bad, dry_run)
        return job.store(scans, odd)


def require_extra() -> None:
    """Refuse to go on unless the packages of the extra `dwi` are installed."""
    if not (find_spec("dipy") and find_spec("SimpleITK")):
        raise BrainlakeError(missing_extra("Diffusion", "dwi"))


def _text(path: PathLike | None) -> str | None:
    return None if path is None else os.fspath(path)


def _check_numbers(min_fa: float, seed: int, shell: float | None) -> None:
    if not 0 <= min_fa < 1:
        raise BrainlakeError(f"--min-fa must be 0 or more and below 1, not {min_fa}.")
    check_seed(seed)
    if shell is not None and not 0 < shell < float("inf"):
        raise BrainlakeError(f"--shell takes a b-value, such as 1000, not {shell}.")


def _alignment(
    source: str,
    template: str | None,
    transforms: Sequence[str],
    register: str | None,
    has_parcellation: bool,
) -> tuple[str, str | None]:
    """Decide how scans get to the template, and which template. Without one there are no maps."""
    if register not in (None, *REGISTRATIONS):
        raise BrainlakeError(f"--register takes {listed(REGISTRATIONS)}, not {register!r}.")
    if register and transforms:
        raise BrainlakeError("Give --transform or --register, not both.")
    if is_folder(source) and not (register or transforms):
        return "transform", template or MNI152
    if template is None:
        if has_parcellation and not (register or transforms):
            return "none", None
        raise BrainlakeError(
            "The maps need a --template. Give an FA image to register each scan to, or the image "
            f"that --transform leads to (or {MNI152}). Add --register none if the scans are "
            "already in its space."
        )
    alignment = "transform" if transforms else register or "syn"
    if alignment in ("syn", "affine") and template.lower() == MNI152:
        raise BrainlakeError(
            f"{MNI152} has no FA to register to. Give an FA image as --template, or --transform."
        )
    return alignment, template
