from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Correlate every location with a seed, and store Fisher z."
    parser = derive.add_method(methods, "seed", run, summary)
    parser.add_argument(
        "--region",
        metavar="NAME",
        action="extend",
        nargs="+",
        default=[],
        help="the seed, as one region or several together",
    )
    options.add_atlas(parser, "the atlas that has --region")
    options.add_mask(parser, "the seed, as where this file is not 0")
    derive.add_flag(parser, "--weighted", "take the values of --mask as weights")
    parser.add_argument(
        "--point",
        metavar=("X", "Y", "Z"),
        type=float,
        nargs=3,
        help="the seed, as a ball around this point in mm",
    )
    parser.add_argument(
        "--radius",
        metavar="MM",
        type=float,
        default=6.0,
        help="of the ball around --point (default: 6)",
    )


def run(args: options.Args) -> None:
    from brainlake.pipeline.derive.connectivity import seed

    derive.run_method(args, seed, "region", "atlas", "mask", "weighted", "point", "radius")
