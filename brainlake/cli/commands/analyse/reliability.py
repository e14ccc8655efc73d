from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Measure test-retest reliability: the ICC at every location, and the dbICC."
    parser = analysis.add_evaluation(commands, "reliability", run, summary)
    parser.add_argument(
        "--form",
        type=int,
        choices=(1, 2, 3),
        default=2,
        help="ICC(1,1), ICC(2,1) of absolute agreement, or ICC(3,1) of consistency (default: 2)",
    )
    parser.add_argument(
        "--repeats",
        metavar="COL",
        default="session",
        help="what tells a participant's scans apart, such as run (default: session)",
    )
    parser.add_argument(
        "--effect",
        metavar="R",
        type=float,
        help="a true correlation: say how many participants finding it would take",
    )
    analysis.add_versus(parser, "the mean ICC")
    analysis.add_bootstraps(parser, 2000, "the intervals of the dbICC and --versus")
    options.add_seed(parser)


def run(args: options.Args) -> None:
    from brainlake.pipeline.evaluation.reliability import reliability

    analysis.analyse(args, reliability)
