from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Sample volumes onto the cortex, or resample surface data to another mesh."
    parser = derive.add_method(methods, "project", run, summary)
    for surface in ("white", "pial"):
        parser.add_argument(
            f"--{surface}",
            metavar="PATTERN",
            help=f"the scans' own surfaces: 'surf/{{subject}}.{{hemi}}.{surface}.surf.gii' "
            "(default: the template's)",
        )
    parser.add_argument(
        "--subcortex",
        metavar="FILE",
        help="a CIFTI file or FreeSurfer label volume, or none (default: the standard voxels)",
    )
    parser.add_argument(
        "--segmentation",
        metavar="PATTERN",
        help="the scans' own FreeSurfer labels, in the space of the volumes",
    )
    derive.add_flag(
        parser, "--keep-noisy", "also sample voxels that vary far more than those nearby"
    )
    parser.add_argument(
        "--mesh",
        metavar="FILE",
        action="append",
        help="the anatomical surface of the target, once per hemisphere, if it is not built in",
    )
    options.add_zero_is_missing(parser)
    options.add_spheres(parser)


def run(args: options.Args) -> None:
    from brainlake.pipeline.derive.project.job import project

    own = "white", "pial", "subcortex", "segmentation", "keep_noisy"
    spheres = "sphere", "to_sphere", "area_surface", "mesh"
    derive.run_method(args, project, "zero_is_missing", *own, *spheres)
