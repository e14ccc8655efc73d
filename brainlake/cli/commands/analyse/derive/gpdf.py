from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Filter time series by global PDF-based non-local means."
    parser = derive.add_method(methods, "gpdf", run, summary)
    parser.add_argument(
        "--alpha",
        type=float,
        default=1e-3,
        help="the mean weight of unconnected locations (default: %(default)s)",
    )
    parser.add_argument(
        "--samples",
        metavar="N",
        type=int,
        help="independent frames (default: each scan's temporal rank plus one)",
    )


def run(args: options.Args) -> None:
    from brainlake.pipeline.derive.gpdf import gpdf

    derive.run_method(args, gpdf, "alpha", "samples")
