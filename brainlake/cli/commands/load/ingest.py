"""`brainlake ingest` brings a pipeline's folder, scans or region tables into a store."""

from brainlake.cli import options
from brainlake.cli.text.ingest import say_folder_report, say_report, say_while_watching
from brainlake.errors import BrainlakeError, counted

_FOR_FOLDERS = ("measure", "task", "space")
_FOR_FILES = (
    *("mesh", "units", "map", "variable", "layout", "confounds", "sphere", "to_sphere"),
    *("area_surface", "id_column", "session_column", "path_column", "columns", "na_values"),
    "encoding",
)


def register(commands: options.Commands) -> None:
    summary = "Bring a pipeline's output folder, scans or region tables into a store."
    flags = options.add_command(commands, "ingest", run, summary)
    flags.text(
        "sources",
        "SOURCE",
        "a pipeline's output folder; a quoted pattern with {subject} and any of {session}, "
        "{task}, {run}, {hemi} and *; tables with a column per region, or with paths and IDs; "
        "or a 4-D stack with --ids",
        nargs="+",
    )
    flags.text("--name", "NAME", "the measure to create or add to; a folder names its own")
    options.add_overwrite(flags, "discard a measure's stored scans and start it afresh")
    flags.switch("--dry-run", "show the plan, write nothing")
    options.add_participant_label(flags)
    options.add_mask(flags, "store only these voxels (default: the producer's, or all not 0)")
    flags.number("--tr", "SECONDS", "the TR, in place of the files' own")
    flags.text("--labels", "FILE", "a look-up table that names the regions")
    flags.text("--ids", "FILE", "the IDs of a 4-D stack's volumes, one a line")

    folders = flags.group("folders")
    for flag in _FOR_FOLDERS:
        folders.many(f"--{flag}", "GLOB", f"take only these {flag}s")
    folders.number(
        "--watch",
        "SECONDS",
        "look again this often (default: 30) until Ctrl-C, while a pipeline fills the folder",
        nargs="?",
        const=30.0,
    )
    _add_file_options(flags.group("patterns"))
    options.add_spheres(flags)
    tables = flags.group("tables")
    tables.many("--columns", "GLOB", "the columns that are regions, such as '*_thickness'")
    tables.text("--path-column", "COL", "the column of paths in a table of files")
    options.add_table_options(flags)
    options.add_encoding(tables)
    options.add_resources(flags)


def _add_file_options(group: options.Flags) -> None:
    group.repeated("--mesh", "FILE", "the surface that the values lie on, once per hemisphere")
    group.text("--units", "UNITS", "the values' unit, such as mm")
    group.text("--map", "MAP", "which of a file's maps: its name, or number from 1")
    group.text(
        "--variable", "VARIABLE", "the MATLAB variable, TVB zip member or .stats column to read"
    )
    group.choice(
        "--layout",
        ("time-by-region", "region-by-time", "matrix"),
        "how text, MATLAB or NumPy arrays lie (default: matrix if square, else a row a frame)",
    )
    group.text("--confounds", "PATTERN", "each scan's confounds or motion")


def run(args: options.Args) -> None:
    from brainlake.cli.store_argument import creating
    from brainlake.formats.paths import as_path

    with creating(args.store, args.sources):
        is_folder = len(args.sources) == 1 and as_path(args.sources[0]).is_dir()
        (_run_on_folder if is_folder else _run_on_files)(args)


def _run_on_files(args: options.Args) -> None:
    from brainlake.formats.paths import as_path
    from brainlake.pipeline.ingestion.scans import add_scans, refuse_options

    if not args.name:
        source = args.sources[0]
        exists = "{" in source or "*" in source or as_path(source).exists()
        absent = "" if exists else f"There is no folder {source}. "
        raise BrainlakeError(f"{absent}Patterns and tables need --name, to call the measure by.")
    refuse_options(
        "patterns and tables, only to folders", **options.given(args, *_FOR_FOLDERS, "watch")
    )
    with options.resources(args) as resources:
        say_report(options.call(add_scans, args, **resources), args.dry_run)


def _run_on_folder(args: options.Args) -> None:
    from brainlake.pipeline.ingestion.folders import add_folder, watch_folder
    from brainlake.pipeline.ingestion.scans import refuse_options

    refuse_options("a folder", **options.given(args, *_FOR_FILES))
    with options.resources(args) as resources:
        chosen = options.keywords_for(add_folder, args) | resources | {"folder": args.sources[0]}
        if args.watch is not None:
            refuse_options("--watch", overwrite=args.overwrite, dry_run=args.dry_run)
            say_while_watching(watch_folder(seconds=args.watch, **chosen))
            return
        report = add_folder(**chosen)
    say_folder_report(report, args.dry_run)
    if args.dry_run and report.skipped and not args.skip_bad:
        count = counted(len(report.skipped), "input")
        raise BrainlakeError(f"{count} cannot be used. Mend or move them, or add --skip-bad.")
