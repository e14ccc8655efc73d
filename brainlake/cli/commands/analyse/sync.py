import brainlake
from brainlake.cli import analysis, derive, options
from brainlake.errors import BrainlakeError


def register(commands: options.Commands) -> None:
    summary = "Compare time series across people with BrainSync."
    parser = commands.add_parser("sync", help=summary, description=summary)
    steps = parser.add_subparsers(title="steps", metavar="STEP", required=True)
    for add in (_add_atlas, _add_distance, _add_pairwise, _add_align):
        step = add(steps)
        options.add_where(step)
        step.text(
            "--frames",
            "N|all",
            "uncensored frames to use of each scan, dropping scans with fewer "
            "(default: as many as the shortest has)",
            type=lambda text: int(text) if text.isascii() and text.isdigit() else text,
        )
        if add is not _add_align:
            step.integer(
                "--rank", "K", "approximate each scan by K temporal components (default: exact)"
            )
        options.add_resources(step)


def _step(steps: options.Commands, name: str, run: options.Run, summary: str) -> options.Flags:
    flags = options.add_command(steps, name, run, summary)
    options.add_measure(flags, "a measure of time series")
    return flags


def _add_atlas(steps: options.Commands) -> options.Flags:
    flags = _step(steps, "atlas", _atlas, "Sync a group's scans to each other and average them.")
    options.add_name(flags, "result")
    flags.choice(
        "--method",
        ("group", "representative"),
        "align all members jointly (default), or to the one nearest to the rest",
    )
    flags.integer("--sweeps", "N", "the most rounds of group alignment (default: 100)")
    flags.repeated(
        "--from",
        "FILE",
        "import this time series instead; once per hemisphere for surfaces",
        dest="files",
    )
    options.add_mask(flags)
    return flags


def _add_distance(steps: options.Commands) -> options.Flags:
    summary = "Store each scan's distance to an atlas as a measure, for glm."
    flags = _step(steps, "distance", _distance, summary)
    flags.parser.set_defaults(derivation="sync-distance")
    flags.text("--atlas", "NAME", "made by `sync atlas` (default: the measure's only one)")
    options.add_name(flags, "measure")
    flags.choice(
        "--members",
        ("leave-out", "drop"),
        "score the atlas's members against the other members (default), or drop them",
        default="leave-out",
    )
    return flags


def _add_pairwise(steps: options.Commands) -> options.Flags:
    summary = "Test the distances between pairs of scans, by permuting subjects."
    flags = _step(steps, "pairwise", _pairwise, summary)
    flags.text("formula", "FORMULA", "'score + age'; without it, distances only", nargs="?")
    flags.text("--test", "TERM", "the term to test, if there are several")
    options.add_name(flags, "result")
    flags.integer("--pairs", "N", "a balanced sample, drawn from --seed (default: all)")
    flags.choice(
        "--method",
        ("correlation", "mdmr"),
        "correlate distances with differences (default), or regress them, with all pairs",
        default="correlation",
    )
    options.add_shuffles(flags, default=5000)
    options.add_blocks(flags)
    options.add_mask(flags)
    return flags


def _add_align(steps: options.Commands) -> options.Flags:
    flags = _step(steps, "align", _align, "Store every scan synced to a reference, as a measure.")
    flags.parser.set_defaults(derivation="sync")
    target = flags.one_of(required=True)
    target.text("--reference", "SCAN", "a scan's label, such as sub-01")
    target.text("--atlas", "NAME", "made by `sync atlas`")
    options.add_name(flags, "measure")
    options.add_mask(flags)
    return flags


def _atlas(args: options.Args) -> None:
    from brainlake.cli.text.results import say_result
    from brainlake.pipeline.analysis.blocks import as_measure
    from brainlake.pipeline.sync.atlas_result import as_atlas

    study = analysis.open_for_result(args)
    chosen = options.keywords_for(brainlake.sync_atlas, args)
    if args.files and (unused := [*chosen, *options.given(args, "where")]):
        raise BrainlakeError(f"--{unused[0]} does not apply to an atlas imported with --from.")
    data = study.measure(args.measure, where=args.where)
    with options.resources(args) as resources:
        if args.files:
            atlas = as_atlas(args.files, as_measure(data, series=True))
        else:
            atlas = brainlake.sync_atlas(data, **chosen, **resources)
        study.save(args.name, atlas, overwrite=args.overwrite)
    say_result(args.name, atlas)


def _distance(args: options.Args) -> None:
    from brainlake.cli.text.sync import say_distances
    from brainlake.pipeline.sync.atlas_result import only_atlas_of

    with derive.job(args) as job:
        name = args.atlas or only_atlas_of(job.study.path, args.measure)
        atlas = job.study.result(name)
        distances = options.call(
            brainlake.sync_distance, args, data=job.data, atlas=atlas, **job.resources
        )
        report = job.study.save(args.name, distances, overwrite=args.overwrite, **job.resources)
    say_distances(args, name, distances, report)


def _pairwise(args: options.Args) -> None:
    from brainlake.cli.text.results import say_result

    study = analysis.open_for_result(args)
    data = study.measure(args.measure, where=args.where)
    with options.resources(args) as resources:
        result = options.call(brainlake.sync_pairwise, args, data=data, **resources)
        study.save(args.name, result, overwrite=args.overwrite)
    say_result(args.name, result)


def _align(args: options.Args) -> None:
    from brainlake.cli.text.sync import say_synced

    with derive.job(args) as job:
        reference = job.study.result(args.atlas) if args.atlas else args.reference
        synced = options.call(
            brainlake.sync, args, scans=job.data, reference=reference, **job.resources
        )
        report = job.study.save(args.name, synced, overwrite=args.overwrite, **job.resources)
    say_synced(args, synced, report)
