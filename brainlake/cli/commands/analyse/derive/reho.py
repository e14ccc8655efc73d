from brainlake.cli import derive, options


def register(methods: options.Commands) -> None:
    summary = "Map regional homogeneity (Kendall's W), in volumes and on surfaces."
    flags = derive.add_method(methods, "reho", summary)
    flags.choice(
        "--neighbours",
        (7, 19, 27),
        "the neighbours of a voxel, itself included (default: 27)",
        default=27,
    )
    flags.defaulted("--rings", "N", 1, "rings of neighbours around a vertex")
    derive.add_zscore(flags)
