"""`brainlake ingest` brings a pipeline's folder, scans or region tables into a store."""

from brainlake.cli import options
from brainlake.errors import BrainlakeError, counted

_FOR_BOTH = (
    *("name", "mask", "tr", "labels", "ids", "participant_label"),
    *("skip_bad", "overwrite", "dry_run"),
)
_FOR_FOLDERS = ("measure", "task", "space")
_FOR_FILES = (
    *("mesh", "units", "map", "variable", "layout", "confounds", "sphere", "to_sphere"),
    *("area_surface", "id_column", "session_column", "path_column", "columns", "na_values"),
    "encoding",
)


def register(commands: options.Commands) -> None:
    summary = "Bring a pipeline's output folder, scans or region tables into a store."
    parser = options.add_command(commands, "ingest", run, summary)
    parser.add_argument(
        "sources",
        metavar="SOURCE",
        nargs="+",
        help="a pipeline's output folder; a quoted pattern with {subject} and any of {session}, "
        "{task}, {run}, {hemi} and *; tables with a column per region, or with paths and IDs; "
        "or a 4-D stack with --ids",
    )
    parser.add_argument("--name", help="the measure to create or add to; a folder names its own")
    options.add_overwrite(parser, "discard a measure's stored scans and start it afresh")
    parser.add_argument("--dry-run", action="store_true", help="show the plan, write nothing")
    options.add_participant_label(parser)
    options.add_mask(parser, "store only these voxels (default: the producer's, or all not 0)")
    parser.add_argument(
        "--tr", metavar="SECONDS", type=float, help="the TR, in place of the files' own"
    )
    parser.add_argument("--labels", metavar="FILE", help="a look-up table that names the regions")
    parser.add_argument(
        "--ids", metavar="FILE", help="the IDs of a 4-D stack's volumes, one a line"
    )

    folders = parser.add_argument_group("folders")
    for flag in _FOR_FOLDERS:
        folders.add_argument(
            f"--{flag}", metavar="GLOB", help=f"take only these {flag}s", **options.MANY
        )
    folders.add_argument(
        "--watch",
        metavar="SECONDS",
        type=float,
        nargs="?",
        const=30.0,
        help="look again this often (default: 30) until Ctrl-C, while a pipeline fills the folder",
    )
    _add_file_options(parser.add_argument_group("patterns"))
    options.add_spheres(parser)
    tables = parser.add_argument_group("tables")
    tables.add_argument(
        "--columns",
        metavar="GLOB",
        help="the columns that are regions, such as '*_thickness'",
        **options.MANY,
    )
    tables.add_argument(
        "--path-column", metavar="COL", help="the column of paths in a table of files"
    )
    options.add_table_options(parser)
    options.add_encoding(tables)
    options.add_resources(parser)


def _add_file_options(group: options.Flags) -> None:
    group.add_argument(
        "--mesh",
        metavar="FILE",
        action="append",
        help="the surface that the values lie on, once per hemisphere",
    )
    group.add_argument("--units", help="the values' unit, such as mm")
    group.add_argument("--map", help="which of a file's maps: its name, or number from 1")
    group.add_argument(
        "--variable", help="the MATLAB variable, TVB zip member or .stats column to read"
    )
    group.add_argument(
        "--layout",
        choices=("time-by-region", "region-by-time", "matrix"),
        help="how text, MATLAB or NumPy arrays lie (default: matrix if square, else a row a frame)",
    )
    group.add_argument("--confounds", metavar="PATTERN", help="each scan's confounds or motion")


def run(args: options.Args) -> None:
    from brainlake.cli.store_argument import creating
    from brainlake.formats.paths import as_path

    with creating(args.store, args.sources):
        is_folder = len(args.sources) == 1 and as_path(args.sources[0]).is_dir()
        (_run_on_folder if is_folder else _run_on_files)(args)


def _run_on_files(args: options.Args) -> None:
    from brainlake.cli.text.ingest import say_report
    from brainlake.formats.paths import as_path
    from brainlake.pipeline.ingestion.scans import add_scans, refuse_options

    if not args.name:
        source = args.sources[0]
        exists = "{" in source or "*" in source or as_path(source).exists()
        absent = "" if exists else f"There is no folder {source}. "
        raise BrainlakeError(f"{absent}Patterns and tables need --name, to call the measure by.")
    refuse_options(
        "patterns and tables, only to folders", **options.chosen(args, *_FOR_FOLDERS, "watch")
    )
    with options.resources(args) as resources:
        say_report(options.call(add_scans, args, **resources), args.dry_run)


def _run_on_folder(args: options.Args) -> None:
    from brainlake.cli.text.ingest import say_folder_report, say_while_watching
    from brainlake.pipeline.ingestion.folders import add_folder, watch_folder
    from brainlake.pipeline.ingestion.scans import refuse_options

    refuse_options("a folder", **options.chosen(args, *_FOR_FILES))
    with options.resources(args) as resources:
        chosen = options.chosen(args, *_FOR_BOTH, *_FOR_FOLDERS) | resources
        if args.watch is not None:
            refuse_options("--watch", overwrite=args.overwrite, dry_run=args.dry_run)
            say_while_watching(watch_folder(args.store, args.sources[0], args.watch, **chosen))
            return
        report = add_folder(args.store, args.sources[0], **chosen)
    say_folder_report(report, args.dry_run)
    if args.dry_run and report.skipped and not args.skip_bad:
        count = counted(len(report.skipped), "input")
        raise BrainlakeError(f"{count} cannot be used. Mend or move them, or add --skip-bad.")
