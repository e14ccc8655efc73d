import brainlake
from brainlake.cli import derive, options
from brainlake.cli.console import say


def register(methods: options.Commands) -> None:
    flags = derive.add_method(methods, "harmonize", "Remove site effects with ComBat.", run)
    flags.defaulted("--site", "COL", "site", "the column of sites, scanners or batches")
    flags.text("--protect", "FORMULA", "effects to keep: 'age + sex'")
    flags.add(
        "--no-empirical-bayes",
        dest="empirical_bayes",
        action="store_false",
        help="treat each location alone, as when they hold different kinds of quantity",
    )


def run(args: options.Args) -> None:
    with derive.job(args) as job:
        job.save(options.call(brainlake.derive.harmonize, args, data=job.data, **job.resources))
    say(f"Protected: {args.protect or 'nothing'}. Keep {args.site} in models of {args.name}.")
