"""`brainlake info` shows what a store holds."""

import json

from brainlake.cli import options
from brainlake.cli.console import note, say, say_table
from brainlake.errors import counted
from brainlake.store.layout import as_root


def register(commands: options.Commands) -> None:
    flags = options.add_command(commands, "info", run, "Show what a store holds.")
    flags.switch("--json", "print it for programs")


def run(args: options.Args) -> None:
    from brainlake.store.summary import describe_participants, summarise, summary_tables

    summary = summarise(as_root(args.store))
    if args.json:
        say(json.dumps(summary, indent=1))
        return
    say(f"{summary['path']} (store format {summary['format']})")
    say(describe_participants(summary))
    for title, table in summary_tables(summary).items():
        say(f"\n{title}" if len(table) else f"\nNo {title.lower()} yet.")
        if len(table):
            say_table(table)
    for name, measure in summary["measures"].items():
        if summary["participants"]["count"] and (count := measure["scans_without_covariates"]):
            note(f"{name} has {counted(count, 'scan')} without a row in the participants table.")
    for reason in dict.fromkeys(m["stale_reason"] for m in summary["measures"].values()):
        if reason:
            note(f"{reason}. Derive it again.")
