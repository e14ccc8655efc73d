"""`brainlake participants` adds covariates from tables."""

import brainlake
from brainlake.cli import options
from brainlake.cli.console import say, say_skipped
from brainlake.errors import counted, listed

_MOST_IDS = 200


def register(commands: options.Commands) -> None:
    summary = "Add covariates from tables, joined to the scans by ID."
    flags = options.add_command(commands, "participants", run, summary)
    flags.text("tables", "TABLE", "CSV, TSV, a spreadsheet, or BIDS sessions files", nargs="+")
    options.add_table_options(flags)
    options.add_encoding(flags)
    options.add_overwrite(flags, "discard the stored table first, rather than update it")


def run(args: options.Args) -> None:
    from brainlake.cli.store_argument import creating

    with creating(args.store, args.tables):
        report = options.call(brainlake.add_participants, args)
    say(f"{counted(report.participants, 'participant')}; columns: {listed(report.columns, 20)}.")
    if report.scans:
        joined = report.scans - len(report.scans_without_row)
        say(f"A row was found for {joined:,} of {counted(report.scans, 'scan')}.")
    for unmatched, noun, lacking in (
        (report.scans_without_row, "scan", "a row"),
        (report.rows_without_scan, "row", "a scan"),
    ):
        if unmatched:
            count = counted(len(unmatched), noun)
            say(f"{count} without {lacking}: {listed(unmatched, _MOST_IDS)}.")
    say_skipped(report.skipped, report.notes)
