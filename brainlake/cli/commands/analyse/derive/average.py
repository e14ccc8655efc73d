from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Average each participant's runs."
    parser = derive.add_method(methods, "average", run, summary)
    derive.add_across(parser)


def run(args: options.Args) -> None:
    from brainlake.pipeline.derive.runs import average

    derive.run_method(args, average, "across")
