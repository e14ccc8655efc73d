"""Runs a BrainSuite model specification for `brainlake run`."""

from functools import partial
from pathlib import Path
from typing import Any

from brainlake.cli.console import note, say, say_skipped
from brainlake.cli.text.results import say_result
from brainlake.dashboards.reports import report
from brainlake.errors import counted, listed
from brainlake.pipeline.brainsuite.analysis import Analysis
from brainlake.pipeline.brainsuite.running import analysis_of, run_analysis
from brainlake.pipeline.brainsuite.spec import KEYS, read_sections
from brainlake.pipeline.ingestion.folders import add_folder
from brainlake.pipeline.study import Study


def run_specification(
    store: str,
    content: dict[str, Any],
    file: Path,
    derivatives: str | None,
    base: Path,
    overwrite: bool,
    resources: dict[str, Any],
) -> None:
    """Run and print each analysis of a specification. A relative out_dir lies in `base`."""
    analyses = [analysis_of(section, base) for section in read_sections(content, file)]
    for name in KEYS.keys() - {analysis.section.name for analysis in analyses}:
        say(f"{name}: not run, as it names no table.")
    for analysis in analyses:
        if derivatives:
            _ingest(store, derivatives, analysis, resources)
        study = Study(store)
        draw = partial(_draw, study, analysis)
        outcome = run_analysis(study, analysis, draw, overwrite, resources)
        say(f"{analysis.section.name}{': up to date' if outcome.reused else ''}")
        say_result(analysis.name, outcome.result)
        for difference in outcome.result.attrs["differences"]:
            say(f"  Unlike BrainSuite: {difference}")
        say(f"  Not applicable here: {listed(analysis.section.not_applicable(), 30) or 'no key'}.")
        say(f"  Wrote {counted(len(outcome.files), 'file')} to {analysis.out_dir}.")


def _ingest(store: str, folder: str, analysis: Analysis, resources: dict[str, Any]) -> None:
    ingested = add_folder(store, folder, measure=analysis.measures, **resources)
    say_skipped(ingested.skipped, ingested.notes)
    for measure in ingested.measures:
        note(f"{measure.measure}: {counted(len(measure.added), 'scan')} added from {folder}.")


def _draw(study: Study, analysis: Analysis, path: Path) -> None:
    report(
        study.path, analysis.name, out=path, correction=analysis.correction, alpha=analysis.alpha
    )
