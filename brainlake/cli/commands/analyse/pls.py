from brainlake.cli import analysis, options


def register(commands: options.Commands) -> None:
    summary = "Relate a measure, or the QC metrics, to columns or ratings by partial least squares."
    flags = analysis.add_evaluation(commands, "pls", summary, run)
    flags.text(
        "formula",
        "FORMULA",
        "columns, 'age + iq'; or one factor, 'C(rating)'; `verdict` holds the QC ratings",
    )
    flags.switch("--qc-metrics", "use the scans' QC metrics in place of their values")
    options.add_shuffles(flags, 1000, "each component's p")
    analysis.add_bootstraps(flags, 500, "the bootstrap ratios")


def run(args: options.Args) -> None:
    from brainlake.pipeline.evaluation.qc_inputs import uses_ratings

    everyone = analysis.open_for_result(args).measure(args.measure, include_failed=True)
    # Ratings cannot be compared without the scans that failed.
    args.include_failed |= uses_ratings(everyone, args.formula)
    analysis.analyse("pls", args)
