from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Predict a column from a measure, with nested cross-validation."
    flags = analysis.add_evaluation(commands, "predict", summary)
    flags.text("target", "COLUMN", "what to predict: numbers such as age, or two classes")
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
    flags.text("--groups", "COL", "keep the scans of each value, such as a family, in one fold")
    flags.number(
        "--grid",
        "X",
        "values of ridge's alpha, SVR's C or CPM's p threshold to choose from; one fixes it",
        nargs="+",
    )
    flags.text(
        "--site",
        "COL",
        "the sites to score and shuffle within (default: --harmonize, or a column named like one)",
    )
    flags.text("--harmonize", "COL", "remove this column's site effects inside each fold")
    flags.text("--protect", "FORMULA", "effects that --harmonize keeps")
    options.add_shuffles(flags, 0, "the score's p")
