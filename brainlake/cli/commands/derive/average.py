from brainlake.cli import deriving, options


def register(methods: options.Commands) -> None:
    summary = "Average each participant's runs."
    parser = deriving.add_method(methods, "average", run, summary)
    deriving.add_across(parser)


def run(args: options.Args) -> None:
    from brainlake.pipeline.features.runs import average

    with deriving.job(args) as job:
        job.save(average(job.data, across=args.across))
