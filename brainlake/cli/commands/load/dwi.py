"""`brainlake dwi` computes tensor maps and connectomes from diffusion scans."""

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
        help="ANTs transforms from scan to template, several in the order of antsApplyTransforms",
        **options.REPEATED,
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
    options.add_defaulted(tracts, "--streamlines", "N", 2000, "to seed from each region")
    options.add_defaulted(tracts, "--min-fa", "FA", 0.15, "the lowest FA that is tracked through")
    options.add_seed(tracts)
    options.add_resources(parser)


def run(args: options.Args) -> None:
    from brainlake.cli.text.ingest import say_report
    from brainlake.pipeline.diffusion.job import add_diffusion

    with options.resources(args) as resources:
        reports = options.call(add_diffusion, args, **resources)
    for report in reports:
        say_report(report, args.dry_run)
