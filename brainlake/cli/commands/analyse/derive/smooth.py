from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Smooth with a Gaussian: in volumes, along surfaces, and within structures."
    flags = derive.add_method(methods, "smooth", summary)
    for width in ("fwhm", "sigma"):
        flags.number(f"--{width}", "MM", f"the kernel's width, as its {width}")
    for width in ("fwhm", "sigma"):
        flags.number(f"--volume-{width}", "MM", "another width for the voxels of grayordinates")
    options.add_mask(
        flags, "smooth only where this file is not 0; once per hemisphere for surfaces"
    )
    options.add_zero_is_missing(flags)
