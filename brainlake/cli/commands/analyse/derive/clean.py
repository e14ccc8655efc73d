import argparse

from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Remove trends, confounds and frequencies outside a band, in one projection."
    parser = derive.add_method(methods, "clean", run, summary)
    parser.add_argument(
        "--strategy",
        metavar="NAME",
        help="phipipe, bfp, friston24 or compcor; the options below override it",
    )
    parser.add_argument(
        "--confounds",
        metavar="COL",
        action="extend",
        nargs="+",
        default=[],
        help="further stored confounds, by name or pattern: csf 'a_comp_cor_0[0-4]'",
    )
    parser.add_argument(
        "--global-signal",
        action=argparse.BooleanOptionalAction,
        help="add the global signal to the confounds, or take it out",
    )
    parser.add_argument("--drop", metavar="N", type=int, help="discard the first N frames")
    for flag, fate in (("--censor", "leave out"), ("--interpolate", "interpolate")):
        parser.add_argument(
            flag, metavar="MM", type=float, help=f"{fate} frames with a displacement above this"
        )
    parser.add_argument(
        "--detrend", metavar="DEGREE", type=int, help="1 for a linear trend, 2 for a quadratic one"
    )
    parser.add_argument(
        "--band",
        metavar=("LOW", "HIGH"),
        type=float,
        nargs=2,
        help="the frequencies to keep, in Hz: 0.01 0.1, or 0.01 inf",
    )
    parser.add_argument(
        "--grand-mean", metavar="VALUE", type=float, help="scale each scan to this mean; 0 for not"
    )
    parser.add_argument(
        "--min-dof",
        metavar="N",
        type=int,
        default=1,
        help="refuse a scan left with fewer degrees of freedom (default: 1)",
    )


def run(args: options.Args) -> None:
    from brainlake.pipeline.derive.clean import clean

    removed = "confounds", "global_signal", "detrend", "band"
    frames = "drop", "censor", "interpolate", "min_dof"
    derive.run_method(args, clean, "strategy", "grand_mean", *removed, *frames)
