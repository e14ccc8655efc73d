from typing import TYPE_CHECKING

from brainlake.cli import options
from brainlake.errors import counted

if TYPE_CHECKING:
    from brainlake.ingest.report import IngestReport


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands, "ingest", run, "Bring scans or region tables into a store."
    )
    parser.add_argument(
        "sources",
        metavar="SOURCE",
        nargs="+",
        help="a quoted pattern with {subject} and any of {session}, {task}, {run}, {hemi} and *; "
        "or tables with a row per scan and a column per region",
    )
    parser.add_argument("--name", required=True, help="the measure to create or add to")
    options.add_overwrite(parser, "discard the measure's stored scans and start it afresh")
    parser.add_argument("--dry-run", action="store_true", help="check everything, write nothing")
    options.add_mask(parser, "store only these voxels (default: where any scan is not 0)")
    parser.add_argument(
        "--mesh",
        metavar="FILE",
        action="append",
        help="the surface that the values lie on, once per hemisphere",
    )
    parser.add_argument("--tr", metavar="SECONDS", type=float, help="in place of the files' own")
    parser.add_argument("--units", help="of the values, such as mm")
    parser.add_argument("--map", help="of a file with several maps: its name, or number from 1")
    parser.add_argument(
        "--layout",
        choices=("time-by-region", "region-by-time", "matrix"),
        help="of text files (default: matrix if square, else a row per time point)",
    )
    parser.add_argument(
        "--columns",
        metavar="GLOB",
        action="extend",
        nargs="+",
        default=[],
        help="which columns of a table are regions, such as '*_thickness'",
    )
    options.add_table_options(parser)
    options.add_resources(parser)


def run(args: options.Args) -> None:
    from brainlake.pipeline.ingestion import add_scans

    passed_on = (
        *("name", "mask", "mesh", "tr", "units", "map", "layout", "id_column", "session_column"),
        *("columns", "na_values", "skip_bad", "overwrite", "dry_run"),
    )
    with options.resources(args) as resources:
        chosen = {name: getattr(args, name) for name in passed_on}
        report = add_scans(args.store, args.sources, **chosen, **resources)
    say_report(report, args.dry_run)


def say_report(report: "IngestReport", dry_run: bool = False) -> None:
    from brainlake.cli.console import say, say_skipped

    say_skipped(report.skipped, report.notes)
    counts = [f"{counted(len(report.added), 'scan')} added", f"{len(report.replaced):,} replaced"]
    counts.append(f"{len(report.unchanged):,} unchanged")
    if report.skipped:
        counts.append(f"{len(report.skipped):,} skipped")
    prefix = "Dry run, nothing written. " if dry_run else ""
    say(f"{prefix}{report.measure}: {', '.join(counts)}; {report.locations}.")
