from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Map the amplitude of low-frequency fluctuations (ALFF or fALFF)."
    parser = derive.add_method(methods, "alff", run, summary)
    parser.add_argument(
        "--band",
        metavar=("LOW", "HIGH"),
        type=float,
        nargs=2,
        default=(0.01, 0.1),
        help="the low frequencies, in Hz (default: 0.01 0.1)",
    )
    derive.add_flag(parser, "--fractional", "fALFF: the band's share of all amplitudes")
    derive.add_zscore(parser)


def run(args: options.Args) -> None:
    from brainlake.pipeline.derive.activity import alff

    derive.run_method(args, alff, "band", "fractional", "zscore")
