import argparse

from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Remove trends, confounds and frequencies outside a band, in one projection."
    flags = derive.add_method(methods, "clean", summary)
    flags.text(
        "--strategy", "NAME", "phipipe, bfp, friston24 or compcor; the options below override it"
    )
    flags.many(
        "--confounds",
        "COL",
        "further stored confounds, by name or pattern: csf 'a_comp_cor_0[0-4]'",
    )
    flags.add(
        "--global-signal",
        action=argparse.BooleanOptionalAction,
        help="add the global signal to the confounds, or take it out",
    )
    flags.integer("--drop", "N", "discard the first N frames")
    for flag, fate in (("--censor", "leave out"), ("--interpolate", "interpolate")):
        flags.number(flag, "MM", f"{fate} frames with a displacement above this")
    flags.integer("--detrend", "DEGREE", "1 for a linear trend, 2 for a quadratic one")
    flags.numbers(
        "--band", ("LOW", "HIGH"), "the frequencies to keep, in Hz: 0.01 0.1, or 0.01 inf"
    )
    flags.number("--grand-mean", "VALUE", "scale each scan to this mean; 0 for not")
    flags.defaulted("--min-dof", "N", 1, "refuse a scan left with fewer degrees of freedom")
