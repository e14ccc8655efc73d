"""The options that resample surface data, which `ingest` and `derive project` share."""

import argparse


def add_spheres(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("resampling between meshes")
    group.add_argument(
        "--sphere",
        metavar="PATTERN",
        help="the scans' registered spheres: 'fs/{subject}/surf/{hemi}.sphere.reg'",
    )
    group.add_argument(
        "--to-sphere",
        metavar="PATTERN",
        help="the mesh to resample to: fsaverage5, fs_LR, or its spheres, with {hemi} "
        "(default: fsaverage5 for surface data, fs_LR for volumes)",
    )
    group.add_argument(
        "--area-surface",
        metavar="PATTERN",
        help="anatomical surfaces with the vertices of --sphere, to weight them by true area",
    )
