from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Average over the regions of an atlas. NAME_coverage gets their coverage."
    parser = derive.add_method(methods, "parcellate", run, summary)
    options.add_atlas(parser, "the regions", required=True)
    derive.add_flag(parser, "--weighted", "weight vertices by area and voxels by volume")
    parser.add_argument(
        "--min-coverage",
        metavar="SHARE",
        type=float,
        default=0.0,
        help="make a region NaN if less of it has data, such as 0.5",
    )
    options.add_zero_is_missing(parser)


def run(args: options.Args) -> None:
    from brainlake.pipeline.derive.parcellate import coverage, parcellate

    with derive.job(args) as job:
        chosen = options.chosen(args, "weighted", "min_coverage", "zero_is_missing")
        means = parcellate(job.data, args.atlas, **chosen)
        shares = coverage(job.data, args.atlas, zero_is_missing=args.zero_is_missing)
        job.check_beside(f"{args.name}_coverage", "coverage")
        job.save(means)
        job.save(shares, f"{args.name}_coverage")
