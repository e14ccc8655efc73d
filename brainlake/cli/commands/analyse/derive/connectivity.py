from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Correlate regions' time series, and store Fisher z per edge."
    parser = derive.add_method(methods, "connectivity", run, summary)
    parser.add_argument(
        "--kind",
        choices=("pearson", "partial", "vwfc"),
        default="pearson",
        help="vwfc is the mean z of all pairs of two regions' locations (default: pearson)",
    )
    options.add_atlas(parser, "for series that are not parcellated")
    parser.add_argument(
        "--shrinkage",
        metavar="SHARE",
        type=float,
        help="for partial: from 0 to 1 (default: Ledoit and Wolf's estimate)",
    )


def run(args: options.Args) -> None:
    from brainlake.pipeline.derive.connectivity import connectivity

    derive.run_method(args, connectivity, "kind", "atlas", "shrinkage")
