from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Correlate regions' time series, and store Fisher z per edge."
    flags = derive.add_method(methods, "connectivity", summary)
    flags.choice(
        "--kind",
        ("pearson", "partial", "vwfc"),
        "vwfc is the mean z of all pairs of two regions' locations (default: pearson)",
        default="pearson",
    )
    options.add_atlas(flags, "for series that are not parcellated")
    flags.number(
        "--shrinkage", "SHARE", "for partial: from 0 to 1 (default: Ledoit and Wolf's estimate)"
    )
