"""`brainlake report` writes a result or QC as one HTML file, or a map as an image."""

import brainlake
from brainlake.cli import options
from brainlake.cli.console import say


def register(commands: options.Commands) -> None:
    summary = "Write a result, or the QC of the study or a subject, as one HTML file."
    flags = options.add_command(commands, "report", run, summary)
    flags.text("result", "RESULT", "the result to report (default: the study's QC)", nargs="?")
    flags.text(
        "--out",
        "FILE",
        "FILE.html; or FILE.png, .svg or .pdf for a result's map alone",
        required=True,
    )
    flags.text("--subject", "ID", "report the QC of this participant")
    options.add_overwrite(flags, "replace the file")
    view = flags.group("a result's view")
    view.text("--statistic", "NAME", "the map to show, such as beta")
    view.text("--correction", "NAME", "the p map to threshold by, such as p_fdr; or none")
    view.number("--alpha", "P", "the largest p that is shown (default: 0.05)")
    view.number("--threshold", "X", "hide smaller absolute values")
    view.add(
        "--faint", action="store_const", const=True, help="draw what is below threshold faintly"
    )
    view.choice(
        "--surface", ("inflated", "pial", "flat"), "the form of the cortex (default: inflated)"
    )
    view.text("--at", "PLACE", "a region, or 'X Y Z' in mm, to show (default: the peak)")
    view.text("--contrast", "NAME", "which test, if the result has several")
    view.text("--level", "NAME", "which map of several, such as a PLS component's number")


def run(args: options.Args) -> None:
    from brainlake.dashboards.results.maps import VIEW

    path = options.call(brainlake.report, args, **options.given(args, *VIEW))
    say(f"Wrote {path}.")
