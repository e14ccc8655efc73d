from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Sample volumes onto the cortex, or resample surface data to another mesh."
    flags = derive.add_method(methods, "project", summary)
    for surface in ("white", "pial"):
        flags.text(
            f"--{surface}",
            "PATTERN",
            f"the scans' own surfaces: 'surf/{{subject}}.{{hemi}}.{surface}.surf.gii' "
            "(default: the template's)",
        )
    flags.text(
        "--subcortex",
        "FILE",
        "a CIFTI file or FreeSurfer label volume, or none (default: the standard voxels)",
    )
    flags.text(
        "--segmentation", "PATTERN", "the scans' own FreeSurfer labels, in the space of the volumes"
    )
    flags.switch("--keep-noisy", "also sample voxels that vary far more than those nearby")
    flags.repeated(
        "--mesh",
        "FILE",
        "the anatomical surface of the target, once per hemisphere, if it is not built in",
    )
    options.add_zero_is_missing(flags)
    options.add_spheres(flags)
