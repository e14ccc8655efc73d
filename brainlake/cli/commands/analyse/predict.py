from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Predict a column from a measure, with nested cross-validation."
    parser = analysis.add_evaluation(commands, "predict", run, summary)
    parser.add_argument("target", metavar="COLUMN", help="the numbers to predict, such as age")
    parser.add_argument(
        "--model",
        choices=("ridge", "svr", "cpm"),
        default="ridge",
        help="ridge, linear SVR or connectome-based predictive modelling (default: ridge)",
    )
    parser.add_argument(
        "--folds",
        metavar="N|COL",
        type=lambda text: int(text) if text.removeprefix("-").isdecimal() else text,
        default=10,
        help="how many random folds, or a column such as site to leave out in turn (default: 10)",
    )
    parser.add_argument(
        "--grid",
        metavar="X",
        type=float,
        nargs="+",
        help="values of ridge's alpha, SVR's C or CPM's p threshold to choose from; one fixes it",
    )
    parser.add_argument(
        "--harmonize", metavar="COL", help="remove this column's site effects inside each fold"
    )
    parser.add_argument("--protect", metavar="FORMULA", help="effects that --harmonize keeps")
    options.add_seed(parser)


def run(args: options.Args) -> None:
    from brainlake.pipeline.evaluation.predict import predict

    analysis.analyse(args, predict)
