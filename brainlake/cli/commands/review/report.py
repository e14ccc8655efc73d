"""`brainlake report` writes a result or QC as one HTML file, or a map as an image."""

from brainlake.cli import options


def register(commands: options.Commands) -> None:
    summary = "Write a result, or the QC of the study or a subject, as one HTML file."
    parser = options.add_command(commands, "report", run, summary)
    parser.add_argument(
        "result", metavar="RESULT", nargs="?", help="the result to report (default: the study's QC)"
    )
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
    view.add_argument(
        "--correction", metavar="NAME", help="the p map to threshold by, such as p_fdr; or none"
    )
    view.add_argument(
        "--alpha", metavar="P", type=float, help="the largest p that is shown (default: 0.05)"
    )
    view.add_argument("--threshold", metavar="X", type=float, help="hide smaller absolute values")
    view.add_argument(
        "--faint", action="store_const", const=True, help="draw what is below threshold faintly"
    )
    view.add_argument(
        "--surface",
        choices=("inflated", "pial", "flat"),
        help="the form of the cortex (default: inflated)",
    )
    view.add_argument(
        "--at", metavar="PLACE", help="a region, or 'X Y Z' in mm, to show (default: the peak)"
    )
    view.add_argument("--contrast", metavar="NAME", help="which test, if the result has several")
    view.add_argument(
        "--level", metavar="NAME", help="which map of several, such as a PLS component's number"
    )


def run(args: options.Args) -> None:
    from brainlake.cli.console import say
    from brainlake.dashboards.reports import report
    from brainlake.dashboards.results.maps import VIEW

    path = options.call(report, args, **options.given(args, *VIEW))
    say(f"Wrote {path}.")
