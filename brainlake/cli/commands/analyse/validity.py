from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Summarise how strongly a measure follows age, or any other column."
    parser = analysis.add_evaluation(commands, "validity", run, summary)
    parser.add_argument("column", metavar="COLUMN", help="numbers such as age, or two groups")
    parser.add_argument(
        "--covariates", metavar="FORMULA", help="add the correlation given these: 'sex + tiv'"
    )
    parser.add_argument(
        "--split",
        metavar="X",
        type=float,
        help="add Cohen's d of those from X up, against the rest",
    )
    analysis.add_versus(parser, "the mean r squared")
    analysis.add_bootstraps(parser, 2000, "the interval of --versus")
    options.add_seed(parser)


def run(args: options.Args) -> None:
    from brainlake.pipeline.evaluation.validity import validity

    analysis.analyse(args, validity)
