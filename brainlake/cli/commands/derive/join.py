from brainlake.cli import deriving, options


def register(methods: options.Commands) -> None:
    summary = "Join each participant's runs end to end, each without its mean."
    parser = deriving.add_method(methods, "join", run, summary)
    deriving.add_across(parser)
    deriving.add_flag(parser, "--standardize", "also scale each run to a standard deviation of 1")


def run(args: options.Args) -> None:
    from brainlake.pipeline.features.runs import join

    with deriving.job(args) as job:
        job.save(join(job.data, **options.chosen(args, "across", "standardize")))
