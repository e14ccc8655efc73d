from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Measure test-retest reliability: the ICC at every location, and the dbICC."
    flags = analysis.add_evaluation(commands, "reliability", summary)
    flags.choice(
        "--form",
        (1, 2, 3),
        "ICC(1,1), ICC(2,1) of absolute agreement, or ICC(3,1) of consistency (default: 2)",
        default=2,
    )
    flags.defaulted(
        "--repeats", "COL", "session", "what tells a participant's scans apart, such as run"
    )
    flags.number(
        "--effect", "R", "a true correlation: say how many participants finding it would take"
    )
    analysis.add_versus(flags, "the mean ICC")
    analysis.add_bootstraps(flags, 2000, "the intervals of the dbICC and --versus")
    options.add_seed(flags)
