from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Join each participant's runs end to end, each without its mean."
    flags = derive.add_method(methods, "join", summary)
    derive.add_across(flags)
    flags.switch("--standardize", "also scale each run to a standard deviation of 1")
