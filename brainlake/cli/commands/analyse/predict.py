from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Predict a column from a measure, with nested cross-validation."
    flags = analysis.add_evaluation(commands, "predict", summary)
    flags.text("target", "COLUMN", "the numbers to predict, such as age")
    flags.choice(
        "--model",
        ("ridge", "svr", "cpm"),
        "ridge, linear SVR or connectome-based predictive modelling (default: ridge)",
        default="ridge",
    )
    flags.text(
        "--folds",
        "N|COL",
        "how many random folds, or a column such as site to leave out in turn (default: 10)",
        type=lambda text: int(text) if text.removeprefix("-").isdecimal() else text,
        default=10,
    )
    flags.number(
        "--grid",
        "X",
        "values of ridge's alpha, SVR's C or CPM's p threshold to choose from; one fixes it",
        nargs="+",
    )
    flags.text("--harmonize", "COL", "remove this column's site effects inside each fold")
    flags.text("--protect", "FORMULA", "effects that --harmonize keeps")
    options.add_seed(flags)
