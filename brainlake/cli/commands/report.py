from brainlake.cli import options


def register(commands: options.Commands) -> None:
    summary = "Write a result, or the QC of the study or a subject, as one HTML file."
    parser = options.add_command(commands, "report", run, summary)
    parser.add_argument("result", metavar="RESULT", nargs="?", help="default: the study's QC")
    parser.add_argument(
        "--out",
        metavar="FILE",
        required=True,
        help="FILE.html; or FILE.png, .svg or .pdf for a result's map alone",
    )
    parser.add_argument("--subject", metavar="ID", help="report the QC of this participant")
    options.add_overwrite(parser, "replace the file")
    view = parser.add_argument_group("a result's view")
    view.add_argument("--statistic", metavar="NAME", help="the map to show, such as beta")
    view.add_argument("--correction", metavar="NAME", help="such as p_fdr, or none")
    view.add_argument("--alpha", metavar="P", type=float, help="default: 0.05")
    view.add_argument("--threshold", metavar="X", type=float, help="hide smaller absolute values")
    view.add_argument("--surface", choices=("inflated", "pial", "flat"))
    view.add_argument("--contrast", metavar="NAME", help="of a result with several")


def run(args: options.Args) -> None:
    from brainlake.cli.console import say
    from brainlake.dashboards.reports import report

    names = ("statistic", "correction", "alpha", "threshold", "surface", "contrast")
    view = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    path = report(
        args.store,
        args.result,
        out=args.out,
        subject=args.subject,
        overwrite=args.overwrite,
        **view,
    )
    say(f"Wrote {path}.")
