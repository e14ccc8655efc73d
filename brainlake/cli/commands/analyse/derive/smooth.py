from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Smooth with a Gaussian: in volumes, along surfaces, and within structures."
    parser = derive.add_method(methods, "smooth", run, summary)
    for width in ("fwhm", "sigma"):
        parser.add_argument(
            f"--{width}", metavar="MM", type=float, help=f"the kernel's width, as its {width}"
        )
    for width in ("fwhm", "sigma"):
        parser.add_argument(
            f"--volume-{width}",
            metavar="MM",
            type=float,
            help="another width for the voxels of grayordinates",
        )
    options.add_mask(
        parser, "smooth only where this file is not 0; once per hemisphere for surfaces"
    )
    options.add_zero_is_missing(parser)


def run(args: options.Args) -> None:
    from brainlake.pipeline.derive.smooth import smooth

    widths = "fwhm", "sigma", "volume_fwhm", "volume_sigma"
    derive.run_method(args, smooth, *widths, "mask", "zero_is_missing")
