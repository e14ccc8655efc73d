from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Summarise how strongly a measure follows age, or any other column."
    flags = analysis.add_evaluation(commands, "validity", summary)
    flags.text("column", "COLUMN", "numbers such as age, or two groups")
    flags.text("--covariates", "FORMULA", "add the correlation given these: 'sex + tiv'")
    flags.number("--split", "X", "add Cohen's d of those from X up, against the rest")
    analysis.add_versus(flags, "the mean r squared")
    analysis.add_bootstraps(flags, 2000, "the interval of --versus")
    options.add_seed(flags)
