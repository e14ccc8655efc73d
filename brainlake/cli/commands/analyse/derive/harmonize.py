from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    parser = derive.add_method(methods, "harmonize", run, "Remove site effects with ComBat.")
    parser.add_argument(
        "--site",
        metavar="COL",
        default="site",
        help="the column of sites, scanners or batches (default: site)",
    )
    parser.add_argument("--protect", metavar="FORMULA", help="effects to keep: 'age + sex'")
    parser.add_argument(
        "--no-empirical-bayes",
        dest="empirical_bayes",
        action="store_false",
        help="treat each location alone, as when they hold different kinds of quantity",
    )


def run(args: options.Args) -> None:
    from brainlake.cli.console import say
    from brainlake.pipeline.derive.harmonize import harmonize

    with derive.job(args) as job:
        chosen = options.chosen(args, "site", "protect", "empirical_bayes")
        job.save(harmonize(job.data, **chosen, **job.resources))
    say(f"Protected: {args.protect or 'nothing'}. Keep {args.site} in models of {args.name}.")
