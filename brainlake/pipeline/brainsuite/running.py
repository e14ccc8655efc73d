"""Runs one section of a specification, from the table to the files in its out_dir."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from brainlake.errors import BrainlakeError
from brainlake.pipeline.analysis.derivation import combined_checksum
from brainlake.pipeline.analysis.saving import check_derived_name
from brainlake.pipeline.brainsuite.analysis import Analysis
from brainlake.pipeline.brainsuite.cohort import find_measure_like
from brainlake.pipeline.brainsuite.functional import Functional
from brainlake.pipeline.brainsuite.spec import Section
from brainlake.pipeline.brainsuite.structural import Structural
from brainlake.pipeline.export.output_folder import write_together
from brainlake.pipeline.study import Study
from brainlake.store.disk.groups import open_group
from brainlake.store.participants import read_participants
from brainlake.store.provenance import why_stale
from brainlake.store.results import check_result_name, load_result, result_group


@dataclass(frozen=True)
class SectionRun:
    """The result of one section, whether it was already up to date, and the files written."""

    result: xr.Dataset
    reused: bool
    files: list[Path]


def analysis_of(section: Section, base: Path) -> Analysis:
    return (Structural if section.name == "Structural" else Functional)(section, base)


def run_analysis(
    study: Study,
    analysis: Analysis,
    draw: Callable[[Path], object],
    overwrite: bool,
    resources: dict[str, Any],
) -> SectionRun:
    """Compute and save a section's result unless it is up to date, and write its files.

    `draw` writes the saved result's report, or its figure, to a path.
    """
    record = _record(analysis)
    attrs = {}
    if analysis.name in study.results:
        attrs = open_group(study.path, result_group(study.path, analysis.name)).attrs
    # What an earlier run of this very section made is ours to replace.
    ours = attrs.get("specification", {}).get("keys") == record["keys"]
    if not (ours or overwrite):
        _check_free(study, analysis)
    analysis.table.store(study)
    # The table may name scans that have been ingested, or have passed QC, since the last run.
    data = analysis.scans(study)
    record["scans"] = combined_checksum(*data["subject"].values)
    reused = attrs.get("specification") == record and not overwrite
    reused = reused and not why_stale(study.path, read_participants(study.path), attrs)
    if not reused:
        result = analysis.compute(study, data, resources)
        result.attrs |= {"specification": record, "differences": analysis.differences}
        result.attrs["notes"] = [*result.attrs["notes"], *analysis.differences]
        study.save(analysis.name, result, overwrite=True)
    result = load_result(study.path, analysis.name)

    def write(aside: Path) -> None:
        analysis.write(study, result, aside)
        for name in filter(None, (analysis.report_name, analysis.figure_name)):
            draw(aside / name)

    written_before = ours and (analysis.out_dir / analysis.report_name).exists()
    files = write_together(analysis.out_dir, write, overwrite or written_before)
    return SectionRun(result, reused, files)


def _record(analysis: Analysis) -> dict[str, Any]:
    """Return the keys that decide the result, and the state of the files that they name."""
    section = analysis.section
    keys = {key: section.values[key] for key in sorted(section.used - {"out_dir", "tsv_fname"})}
    named = {"tsv_fname", "maskfile", "atlas_fname"} & section.used
    files = filter(None, map(section.input_file, sorted(named)))
    return {"keys": keys, "files": [f"{s.st_size}:{s.st_mtime_ns}" for s in map(Path.stat, files)]}


def _check_free(study: Study, analysis: Analysis) -> None:
    """Refuse to replace a result, a measure or a report that something else made."""
    check_result_name(study.path, analysis.name, overwrite=False)
    if (report := analysis.out_dir / analysis.report_name).exists():
        raise BrainlakeError(f"{report} exists. Choose another out_dir, or add --overwrite.")
    if isinstance(analysis, Functional) and not analysis.pairwise:
        # A run that was cut off may have left our own atlas and distances.
        atlas, source = f"{analysis.name}_atlas", find_measure_like(study, analysis.measures)
        distance = f"{analysis.name}_distance"
        check_derived_name(
            study.path, distance, source, "sync-distance", False, named_by_user=False
        )
        if atlas in study.results and "atlas" not in load_result(study.path, atlas):
            raise BrainlakeError(f"The store has another result {atlas}. Change outname.")
