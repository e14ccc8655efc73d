from brainlake.cli import options
from brainlake.cli.text.tables import add_out, say_or_write
from brainlake.errors import counted


def register(commands: options.Commands) -> None:
    summary = "List a result's significant clusters, with peaks and atlas regions."
    parser = options.add_command(commands, "clusters", run, summary)
    add = parser.add_argument
    add("result", metavar="RESULT", help="a result with a map of p")
    add(
        "--correction",
        metavar="MAP",
        help="the map of p to threshold, such as p_fdr (default: the family-wise p, if any)",
    )
    add("--alpha", type=float, default=0.05, help="the largest p that counts (default: 0.05)")
    add(
        "--min-size",
        metavar="SIZE",
        type=float,
        default=0,
        help="the smallest cluster to list, in mm2, mm3 or edges",
    )
    add(
        "--atlas",
        action="append",
        help="an atlas's name or file; repeatable (default: every one that fits)",
    )
    add("--contrast", metavar="TEST", help="which test, if the result has several")
    add_out(parser)


def run(args: options.Args) -> None:
    from brainlake.cli.console import say
    from brainlake.pipeline.maps.cluster_table import cluster_table
    from brainlake.pipeline.study import Study

    chosen = options.chosen(args, "alpha", "atlas", "min_size", "contrast")
    table = cluster_table(Study(args.store).result(args.result), args.correction, **chosen)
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
