from brainlake.cli import evaluating, options


def register(commands: options.Commands) -> None:
    summary = "Relate a measure, or the QC metrics, to columns or ratings by partial least squares."
    parser = evaluating.add_evaluation(commands, "pls", run, summary)
    parser.add_argument(
        "formula", metavar="FORMULA", help="columns, 'age + iq'; or one factor, 'C(rating)'"
    )
    parser.add_argument(
        "--permutations",
        metavar="N",
        type=int,
        default=1000,
        help="shuffles for each component's p (default: %(default)s)",
    )
    evaluating.add_bootstraps(parser, 500, "the bootstrap ratios")


def run(args: options.Args) -> None:
    from brainlake.pipeline.evaluation.pls import pls

    evaluating.evaluate(args, pls, "formula", "permutations", "bootstraps")
