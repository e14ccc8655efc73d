import argparse
from typing import Any

from brainlake.cli import analysis, derive, options
from brainlake.errors import BrainlakeError


def register(commands: options.Commands) -> None:
    summary = "Compare time series across people with BrainSync."
    parser = commands.add_parser("sync", help=summary, description=summary)
    steps = parser.add_subparsers(title="steps", metavar="STEP", required=True)
    for add in (_add_atlas, _add_distance, _add_pairwise, _add_align):
        step = add(steps)
        options.add_where(step)
        step.add_argument(
            "--frames",
            metavar="N|all",
            type=lambda text: int(text) if text.isascii() and text.isdigit() else text,
            help="uncensored frames to use of each scan, dropping scans with fewer "
            "(default: as many as the shortest has)",
        )
        if add is not _add_align:
            step.add_argument(
                "--rank",
                metavar="K",
                type=int,
                help="approximate each scan by K temporal components (default: exact)",
            )
        options.add_resources(step)


def _step(steps: options.Commands, name: str, run: Any, summary: str) -> argparse.ArgumentParser:
    parser = options.add_command(steps, name, run, summary)
    options.add_measure(parser, "a measure of time series")
    return parser


def _add_atlas(steps: options.Commands) -> argparse.ArgumentParser:
    parser = _step(steps, "atlas", _atlas, "Sync a group's scans to each other and average them.")
    options.add_name(parser, "result")
    parser.add_argument(
        "--method",
        choices=("group", "representative"),
        help="align all members jointly (default), or to the one nearest to the rest",
    )
    parser.add_argument(
        "--sweeps",
        metavar="N",
        type=int,
        help="the most rounds of group alignment (default: 100)",
    )
    parser.add_argument(
        "--from",
        dest="files",
        metavar="FILE",
        action="append",
        help="import this time series instead; once per hemisphere for surfaces",
    )
    options.add_mask(parser)
    return parser


def _add_distance(steps: options.Commands) -> argparse.ArgumentParser:
    summary = "Store each scan's distance to an atlas as a measure, for glm."
    parser = _step(steps, "distance", _distance, summary)
    parser.set_defaults(derivation="sync-distance")
    parser.add_argument(
        "--atlas", metavar="NAME", help="made by `sync atlas` (default: the measure's only one)"
    )
    options.add_name(parser, "measure")
    parser.add_argument(
        "--members",
        choices=("leave-out", "drop"),
        default="leave-out",
        help="score the atlas's members against the other members (default), or drop them",
    )
    return parser


def _add_pairwise(steps: options.Commands) -> argparse.ArgumentParser:
    summary = "Test the distances between pairs of scans, by permuting subjects."
    parser = _step(steps, "pairwise", _pairwise, summary)
    parser.add_argument(
        "formula", metavar="FORMULA", nargs="?", help="'score + age'; without it, distances only"
    )
    parser.add_argument("--test", metavar="TERM", help="the term to test, if there are several")
    options.add_name(parser, "result")
    parser.add_argument(
        "--pairs", metavar="N", type=int, help="a balanced sample, drawn from --seed (default: all)"
    )
    parser.add_argument(
        "--method",
        choices=("correlation", "mdmr"),
        default="correlation",
        help="correlate distances with differences (default), or regress them, with all pairs",
    )
    options.add_shuffles(parser, default=5000)
    options.add_blocks(parser)
    options.add_mask(parser)
    return parser


def _add_align(steps: options.Commands) -> argparse.ArgumentParser:
    parser = _step(steps, "align", _align, "Store every scan synced to a reference, as a measure.")
    parser.set_defaults(derivation="sync")
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("--reference", metavar="SCAN", help="a scan's label, such as sub-01")
    target.add_argument("--atlas", metavar="NAME", help="made by `sync atlas`")
    options.add_name(parser, "measure")
    options.add_mask(parser)
    return parser


def _atlas(args: options.Args) -> None:
    from brainlake.cli.text.results import say_result
    from brainlake.pipeline.analysis.blocks import as_measure
    from brainlake.pipeline.sync.atlas import sync_atlas
    from brainlake.pipeline.sync.atlas_result import as_atlas

    study = analysis.open_for_result(args)
    chosen = analysis.keywords_for(sync_atlas, args)
    if args.files and (unused := [*chosen, *options.given(args, "where")]):
        raise BrainlakeError(f"--{unused[0]} does not apply to an atlas imported with --from.")
    data = study.measure(args.measure, where=args.where)
    with options.resources(args) as resources:
        if args.files:
            atlas = as_atlas(args.files, as_measure(data, series=True))
        else:
            atlas = sync_atlas(data, **chosen, **resources)
        study.save(args.name, atlas, overwrite=args.overwrite)
    say_result(args.name, atlas)


def _distance(args: options.Args) -> None:
    from brainlake.cli.text.sync import say_distances
    from brainlake.pipeline.sync.atlas_result import only_atlas_of
    from brainlake.pipeline.sync.distance import sync_distance

    with derive.job(args) as job:
        name = args.atlas or only_atlas_of(job.study.path, args.measure)
        chosen = options.given(args, "members", "frames", "rank") | job.resources
        distances = sync_distance(job.data, job.study.result(name), **chosen)
        report = job.study.save(args.name, distances, overwrite=args.overwrite, **job.resources)
    say_distances(args, name, distances, report)


def _pairwise(args: options.Args) -> None:
    from brainlake.cli.text.results import say_result
    from brainlake.pipeline.sync.pairwise import sync_pairwise

    study = analysis.open_for_result(args)
    data = study.measure(args.measure, where=args.where)
    with options.resources(args) as resources:
        result = sync_pairwise(data, **analysis.keywords_for(sync_pairwise, args), **resources)
        study.save(args.name, result, overwrite=args.overwrite)
    say_result(args.name, result)


def _align(args: options.Args) -> None:
    from brainlake.cli.text.sync import say_synced
    from brainlake.pipeline.sync.aligned import sync

    with derive.job(args) as job:
        reference = job.study.result(args.atlas) if args.atlas else args.reference
        synced = sync(job.data, reference, **options.given(args, "mask", "frames"), **job.resources)
        report = job.study.save(args.name, synced, overwrite=args.overwrite, **job.resources)
    say_synced(args, synced, report)
