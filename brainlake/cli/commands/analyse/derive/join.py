from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Join each participant's runs end to end, each without its mean."
    parser = derive.add_method(methods, "join", run, summary)
    derive.add_across(parser)
    derive.add_flag(parser, "--standardize", "also scale each run to a standard deviation of 1")


def run(args: options.Args) -> None:
    from brainlake.pipeline.derive.runs import join

    derive.run_method(args, join, "across", "standardize")
