from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Filter time series by global PDF-based non-local means."
    flags = derive.add_method(methods, "gpdf", summary)
    flags.defaulted("--alpha", "ALPHA", 1e-3, "the mean weight of unconnected locations")
    flags.integer(
        "--samples", "N", "independent frames (default: each scan's temporal rank plus one)"
    )
