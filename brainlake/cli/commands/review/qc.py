"""`brainlake qc` computes QC metrics, flags odd scans and records ratings."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import brainlake
from brainlake.cli import options
from brainlake.cli.console import say, say_table
from brainlake.cli.text.tables import say_or_write, table_path
from brainlake.errors import BrainlakeError, counted, listed

if TYPE_CHECKING:
    import pandas as pd

_VERDICTS = {"fail": "fail", "pass": "pass", "unsure": "unsure", "clear": "cleared"}
_WORST_SHOWN, _FLAGGED_SHOWN = 3, 20


def register(commands: options.Commands) -> None:
    summary = "Compute QC metrics and flag odd scans, or rate scans."
    flags = options.add_command(commands, "qc", run, summary)
    flags.text("measures", "MEASURE", "the measures to check or rate (default: all)", nargs="*")
    flags.repeated(
        "--rule",
        "EXPR",
        "flag scans for which this holds: 'mean_fd > 0.3'. The rules given replace the "
        "study's own and are kept; --rule '' removes them",
    )
    flags.add(
        "--default-rules",
        action=argparse.BooleanOptionalAction,
        help="PhiPipe's rules, and those for unusual scans (at first on; the choice is kept)",
    )
    flags.switch("--fail-flagged", "rate flagged scans as failed")
    flags.text("--out", "FILE.tsv", "write every scan's metrics as TSV")
    group = flags.group(
        "ratings", "These compute nothing. Without MEASURE, a rating holds for all measures."
    )
    for flag in _VERDICTS:
        what = "set aside earlier ratings of" if flag == "clear" else f"rate as {flag}:"
        group.many(f"--{flag}", "ID", f"{what} these subjects", default=None)
    group.text("--note", "NOTE", "the reason for the rating", default="")
    group.text("--rater", "NAME", "who gives the rating (default: your user name)")
    group.text("--import", "FILE", "read an exclusion list", dest="source")
    group.text("--export", "FILE.tsv", "write the exclusion list")
    options.add_overwrite(flags, "replace the files of --out and --export")
    options.add_resources(flags)


def run(args: options.Args) -> None:
    from brainlake.formats.paths import as_path
    from brainlake.pipeline.qc.exclusions import export_exclusions, import_exclusions
    from brainlake.store.qc.ratings import default_rater

    root, rater = (
        brainlake.Study(args.store).path,
        default_rater() if args.rater is None else args.rater,
    )
    export = args.export and table_path(args.export, args.overwrite)
    if args.out:
        table_path(args.out, args.overwrite)
    if args.measures and (args.source or args.export):
        raise BrainlakeError("An exclusion list holds for all measures. Leave out MEASURE.")
    given = {verdict: ids for flag, verdict in _VERDICTS.items() if (ids := getattr(args, flag))}
    if given:
        _rate(root, given, args, rater)
    if args.source:
        say(str(import_exclusions(root, as_path(args.source), rater)))
    asked = args.rule or args.default_rules is not None or args.fail_flagged or args.out
    if asked or not (given or args.source or args.export):
        _compute_metrics(root, args)
    if args.export:
        rows, excluded = export_exclusions(root, export)
        say(f"Wrote {args.export}: {excluded:,} of {rows:,} excluded.")


def _rate(root: Path, given: dict[str, list[str]], args: options.Args, rater: str) -> None:
    """Store the ratings given as --fail, --pass, --unsure and --clear: all of them, or none."""
    from brainlake.pipeline.qc.rating import ratings_by_name
    from brainlake.store.qc.ratings import add_ratings

    batches = [
        ratings_by_name(root, subjects, verdict, measure, args.note, rater)
        for verdict, subjects in given.items()
        for measure in args.measures or [None]
    ]
    ratings = [rating for batch in batches for rating in batch]
    if len({(rating.subject, rating.measure) for rating in ratings}) < len(ratings):
        raise BrainlakeError("A subject was named twice. Give each one verdict.")
    add_ratings(root, ratings)
    for batch in batches:
        who, where = listed(rating.subject for rating in batch), batch[0].measure or "all measures"
        say(f"{batch[0].verdict.capitalize()} in {where}, by {rater}: {who}.")


def _compute_metrics(root: Path, args: options.Args) -> None:
    from brainlake.pipeline.qc.rating import fail_flagged
    from brainlake.stats.qc import UNUSUAL

    with options.resources(args) as resources:
        table = options.call(brainlake.qc, args, store=root, **resources)
    for measure, scans in table.groupby("measure", sort=False):
        _say_measure(str(measure), scans)
    say(
        f"A score is how many robust SDs a scan is worse than the median one; {UNUSUAL} is unusual."
    )
    if args.out:
        say_or_write(table, args)
    if args.fail_flagged:
        count = fail_flagged(root, table)
        say(f"Rated {counted(count, 'flagged scan')} as failed. Rated scans were left as they are.")
    elif table["flags"].any():
        say("A flag excludes nothing. Rate scans in `brainlake serve`, or with --fail.")


def _say_measure(measure: str, scans: "pd.DataFrame") -> None:
    flagged, failed = int((scans["flags"] != "").sum()), int((scans["verdict"] == "fail").sum())
    counts = f"{counted(len(scans), 'scan')}, {flagged:,} flagged, {failed:,} rated as failed"
    say(f"{measure}: {counts}. Worst first:")
    shown = scans.head(min(max(flagged, _WORST_SHOWN), _FLAGGED_SHOWN))
    say_table(shown[["subject", "score", "verdict", "flags"]].round(1).fillna(""))
    if flagged > len(shown):
        say(f"  and {flagged - len(shown):,} more; --out writes them all.")
    say()
