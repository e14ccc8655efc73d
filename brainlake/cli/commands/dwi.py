from brainlake.cli import options


def register(commands: options.Commands) -> None:
    summary = "Compute tensor maps and connectomes from preprocessed DWI."
    parser = options.add_command(commands, "dwi", run, summary)
    parser.add_argument(
        "source", metavar="SOURCE", help="QSIPrep's output folder, or a pattern with {subject}"
    )
    parser.add_argument("--name", default="dwi", help="measures are NAME_fa... (default: dwi)")
    parser.add_argument(
        "--participant-label",
        metavar="ID",
        action="extend",
        nargs="+",
        default=[],
        help="only these participants",
    )
    options.add_overwrite(parser, "discard the measures' stored scans and start them afresh")
    parser.add_argument("--skip-bad", action="store_true", help="go on without odd scans")
    parser.add_argument("--dry-run", action="store_true", help="check headers, compute nothing")

    scan = parser.add_argument_group("each scan (default: the files beside its image)")
    scan.add_argument("--bvals", metavar="PATTERN")
    scan.add_argument("--bvecs", metavar="PATTERN", help="as FSL has them, or MRtrix's .b")
    scan.add_argument("--mask", metavar="PATTERN", help="of the brain")
    scan.add_argument("--shell", metavar="B", type=float, help="of the tensor (default: lowest)")

    maps = parser.add_argument_group("maps")
    maps.add_argument("--template", metavar="FILE", help="an image, or mni152 (QSIPrep's default)")
    maps.add_argument(
        "--transform",
        metavar="PATTERN",
        action="append",
        default=[],
        help="from scan to template, by ANTs; several in the order of antsApplyTransforms",
    )
    maps.add_argument(
        "--register",
        choices=("syn", "affine", "none"),
        help="FA to the template (default: syn, where there is no transform)",
    )

    tracts = parser.add_argument_group("connectomes")
    tracts.add_argument("--atlas", metavar="NAME|FILE", help="regions in the template's space")
    tracts.add_argument("--parcellation", metavar="PATTERN", help="or in each scan's own")
    tracts.add_argument("--labels", metavar="TABLE", help="the labels' numbers and names")
    tracts.add_argument(
        "--streamlines", metavar="N", type=int, default=2000, help="a region (default: 2000)"
    )
    tracts.add_argument(
        "--min-fa", metavar="FA", type=float, default=0.15, help="of white matter (default: 0.15)"
    )
    tracts.add_argument("--seed", metavar="N", type=int, default=0, help="(default: 0)")
    options.add_resources(parser)


def run(args: options.Args) -> None:
    from brainlake.cli.commands.ingest import say_report
    from brainlake.pipeline.diffusion.job import add_diffusion

    passed_on = (
        *("name", "participant_label", "overwrite", "skip_bad", "dry_run", "bvals", "bvecs"),
        *("mask", "shell", "template", "transform", "register", "atlas", "parcellation"),
        *("labels", "streamlines", "min_fa", "seed"),
    )
    with options.resources(args) as resources:
        chosen = options.chosen(args, *passed_on)
        reports = add_diffusion(args.store, args.source, **chosen, **resources)
    for report in reports:
        say_report(report, args.dry_run)
