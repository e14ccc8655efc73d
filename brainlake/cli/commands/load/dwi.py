from brainlake.cli import options


def register(commands: options.Commands) -> None:
    summary = "Compute tensor maps and connectomes from preprocessed DWI."
    parser = options.add_command(commands, "dwi", run, summary)
    parser.add_argument(
        "source", metavar="SOURCE", help="QSIPrep's output folder, or a pattern with {subject}"
    )
    parser.add_argument("--name", default="dwi", help="measures are NAME_fa... (default: dwi)")
    options.add_participant_label(parser)
    options.add_overwrite(parser, "discard the measures' stored scans and start them afresh")
    parser.add_argument("--skip-bad", action="store_true", help="go on without odd scans")
    parser.add_argument("--dry-run", action="store_true", help="check headers, compute nothing")

    scan = parser.add_argument_group("each scan (default: the files beside its image)")
    scan.add_argument("--bvals", metavar="PATTERN", help="b-values, as FSL has them")
    scan.add_argument(
        "--bvecs", metavar="PATTERN", help="b-vectors, as FSL has them, or MRtrix's .b"
    )
    scan.add_argument("--mask", metavar="PATTERN", help="brain masks")
    scan.add_argument(
        "--shell",
        metavar="B",
        type=float,
        help="the b-value to fit the tensor to (default: the lowest)",
    )

    maps = parser.add_argument_group("maps")
    maps.add_argument("--template", metavar="FILE", help="an image, or mni152 (QSIPrep's default)")
    maps.add_argument(
        "--transform",
        metavar="PATTERN",
        action="append",
        default=[],
        help="ANTs transforms from scan to template, several in the order of antsApplyTransforms",
    )
    maps.add_argument(
        "--register",
        choices=("syn", "affine", "none"),
        help="how to register FA to the template (default: syn, where there is no transform)",
    )

    tracts = parser.add_argument_group("connectomes")
    tracts.add_argument("--atlas", metavar="NAME|FILE", help="regions in the template's space")
    tracts.add_argument(
        "--parcellation",
        metavar="PATTERN",
        help="regions in each scan's own space",
    )
    tracts.add_argument("--labels", metavar="TABLE", help="the labels' numbers and names")
    tracts.add_argument(
        "--streamlines",
        metavar="N",
        type=int,
        default=2000,
        help="to seed from each region (default: 2000)",
    )
    tracts.add_argument(
        "--min-fa",
        metavar="FA",
        type=float,
        default=0.15,
        help="the lowest FA that is tracked through (default: 0.15)",
    )
    options.add_seed(tracts)
    options.add_resources(parser)


def run(args: options.Args) -> None:
    from brainlake.cli.text.ingest import say_report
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
