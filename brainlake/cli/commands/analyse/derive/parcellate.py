import brainlake
from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Average over the regions of an atlas. NAME_coverage gets their coverage."
    flags = derive.add_method(methods, "parcellate", summary, run)
    options.add_atlas(flags, "the regions", required=True)
    flags.switch("--weighted", "weight vertices by area and voxels by volume")
    flags.number(
        "--min-coverage",
        "SHARE",
        "make a region NaN if less of it has data, such as 0.5",
        default=0.0,
    )
    options.add_zero_is_missing(flags)


def run(args: options.Args) -> None:
    with derive.job(args) as job:
        means = options.call(brainlake.derive.parcellate, args, data=job.data)
        shares = brainlake.derive.coverage(
            job.data, args.atlas, zero_is_missing=args.zero_is_missing
        )
        job.check_beside(f"{args.name}_coverage", "coverage")
        job.save(means)
        job.save(shares, f"{args.name}_coverage")
