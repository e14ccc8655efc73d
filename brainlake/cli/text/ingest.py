"""What `brainlake ingest` prints, and the commands that also add scans."""

import time
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from brainlake.cli.console import note, say, say_skipped, say_table
from brainlake.errors import counted, grouped_by_reason, listed

if TYPE_CHECKING:
    from brainlake.ingest.report import IngestReport
    from brainlake.pipeline.ingestion.folders import FolderReport


def say_report(report: "IngestReport", dry_run: bool = False) -> None:
    """Print how many scans of one measure were added, replaced, unchanged and skipped."""
    say_skipped(report.skipped, report.notes)
    counts = [f"{counted(len(report.added), 'scan')} added", f"{len(report.replaced):,} replaced"]
    counts.append(f"{len(report.unchanged):,} unchanged")
    if report.skipped:
        counts.append(f"{len(report.skipped):,} skipped")
    prefix = "Dry run, nothing written. " if dry_run else ""
    attached = f" Confounds of {counted(report.confounds, 'scan')}." if report.confounds else ""
    say(f"{prefix}{report.measure}: {', '.join(counts)}; {report.locations}.{attached}")
    if dry_run and report.n_bytes:
        say(_room([report]))


def say_folder_report(report: "FolderReport", dry_run: bool) -> None:
    """Print a table of the measures found in a folder, and what was attached or left out."""
    import pandas as pd

    say(f"Output of {listed(report.producers)}.{' Dry run, nothing written.' if dry_run else ''}")
    rows = [
        [m.measure, len(m.added), len(m.replaced), len(m.unchanged), _size(m.n_bytes), m.locations]
        for m in report.measures
    ]
    if rows:
        size = "size, at most" if dry_run else "size"
        columns = ["measure", "new scans", "replaced", "unchanged", size, "locations"]
        say_table(pd.DataFrame(rows, columns=columns))
    if dry_run and rows:
        say(
            _room(report.measures)
            + (" --measure, --task and --space choose." if len(rows) > 1 else "")
        )
    for noun, (written, unchanged) in report.attached.items():
        say(f"{noun[0].upper()}{noun[1:]}: {written:,} new or changed, {unchanged:,} unchanged.")
    if report.left_out:
        say("Left out:")
    for reason, files in report.left_out.items():
        say(f"  {counted(len(files), 'file')}: {reason}")
        if dry_run:
            say(f"    {listed(files, 2)}")
    say_skipped(report.skipped, _notes(report))


def say_while_watching(rounds: Iterable["FolderReport"]) -> None:
    """Print what is new in each round of `ingest --watch`, until Ctrl-C."""
    said: set[str] = set()
    try:
        for number, report in enumerate(rounds):
            if not number:
                say(f"Watching {listed(report.producers) or 'for output'}. Ctrl-C stops.")
            news = [
                f"{m.measure} {counted(len(m.added) + len(m.replaced), 'scan')}"
                for m in report.measures
                if m.added or m.replaced
            ]
            news += [f"{noun} {count:,}" for noun, (count, _) in report.attached.items() if count]
            if news:
                say(f"{time.strftime('%H:%M:%S')} {listed(news, 20)}.")
            waiting = [f"Waiting for {name}: {why}." for name, why in report.skipped.items()]
            current = waiting + _notes(report)
            for text in (text for text in current if text not in said):
                note(text)
            said = set(current)
    except KeyboardInterrupt:
        say("Stopped watching. Files that were still being written are left for the next ingest.")


def _notes(report: "FolderReport") -> list[str]:
    """Return a folder's notes. One that many measures share is given once."""
    measures = grouped_by_reason((m.measure, text) for m in report.measures for text in m.notes)
    return [f"{listed(names, 3)}: {text}" for text, names in measures.items()] + report.notes


def _room(reports: Sequence["IngestReport"]) -> str:
    """Say how much space and how many files the new values take."""
    size, files = sum(r.n_bytes for r in reports), sum(r.n_files for r in reports)
    return f"The new values take at most {_size(size)}, in about {counted(files, 'file')}."


def _size(n_bytes: int) -> str:
    units = ("B", "kB", "MB", "GB", "TB")
    power = min((len(str(n_bytes)) - 1) // 3, len(units) - 1)
    return f"{n_bytes / 1000**power:,.{int(power > 0)}f} {units[power]}"
