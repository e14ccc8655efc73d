from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Map the amplitude of low-frequency fluctuations (ALFF or fALFF)."
    flags = derive.add_method(methods, "alff", summary)
    flags.numbers(
        "--band",
        ("LOW", "HIGH"),
        "the low frequencies, in Hz (default: 0.01 0.1)",
        default=(0.01, 0.1),
    )
    flags.switch("--fractional", "fALFF: the band's share of all amplitudes")
    derive.add_zscore(flags)
