from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Correlate every location with a seed, and store Fisher z."
    flags = derive.add_method(methods, "seed", summary)
    flags.many("--region", "NAME", "the seed, as one region or several together")
    options.add_atlas(flags, "the atlas that has --region")
    options.add_mask(flags, "the seed, as where this file is not 0")
    flags.switch("--weighted", "take the values of --mask as weights")
    flags.numbers("--point", ("X", "Y", "Z"), "the seed, as a ball around this point in mm")
    flags.number("--radius", "MM", "of the ball around --point (default: 6)", default=6.0)
