from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Map regional homogeneity (Kendall's W), in volumes and on surfaces."
    parser = derive.add_method(methods, "reho", run, summary)
    parser.add_argument(
        "--neighbours",
        type=int,
        choices=(7, 19, 27),
        default=27,
        help="the neighbours of a voxel, itself included (default: 27)",
    )
    parser.add_argument(
        "--rings",
        metavar="N",
        type=int,
        default=1,
        help="rings of neighbours around a vertex (default: 1)",
    )
    derive.add_zscore(parser)


def run(args: options.Args) -> None:
    from brainlake.pipeline.derive.activity import reho

    derive.run_method(args, reho, "neighbours", "rings", "zscore")
