import brainlake
from brainlake.cli import options
from brainlake.cli.console import say
from brainlake.cli.text.tables import add_out, say_or_write
from brainlake.errors import counted


def register(commands: options.Commands) -> None:
    summary = "List a result's significant clusters, with peaks and atlas regions."
    flags = options.add_command(commands, "clusters", run, summary)
    flags.text("result", "RESULT", "a result with a map of p")
    flags.text(
        "--correction",
        "MAP",
        "the map of p to threshold, such as p_fdr (default: the family-wise p, if any)",
    )
    flags.defaulted("--alpha", "ALPHA", 0.05, "the largest p that counts")
    flags.number(
        "--min-size", "SIZE", "the smallest cluster to list, in mm2, mm3 or edges", default=0
    )
    flags.repeated(
        "--atlas", "ATLAS", "an atlas's name or file; repeatable (default: every one that fits)"
    )
    flags.text("--contrast", "TEST", "which test, if the result has several")
    add_out(flags)


def run(args: options.Args) -> None:
    table = options.call(
        brainlake.cluster_table, args, result=brainlake.Study(args.store).result(args.result)
    )
    found = f"{counted(len(table), 'cluster')} with {table.attrs['p']} <= {args.alpha:g}"
    if args.min_size:
        found += f" and a size of {args.min_size:g} or more"
    say(
        f"{args.result}: {found}"
        + (f"; peaks of {table.attrs['statistic']}." if len(table) else ".")
    )
    if not args.out:
        # x, y and z have columns of their own.
        table["location"] = [place.partition(" at (")[0] for place in table["location"]]
    say_or_write(table if args.out else table.drop(columns="position"), args)
