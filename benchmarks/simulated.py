"""Simulated stores of any size, written without holding them in memory."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import brainlake
from brainlake.formats.text.tables import write_table
from brainlake.pipeline.execution.runner import Runner
from brainlake.spaces.base import Space
from brainlake.spaces.grid import Grid
from brainlake.spaces.structures import GrayordinateSpace
from brainlake.spaces.templates import fs_lr_cortex
from brainlake.store.disk.commit import drafting
from brainlake.store.identifiers import Entities
from brainlake.store.measures.writing import Loaded, NewScan, write_measure

# One effect and three covariates.
FORMULA, COVARIATES = "effect + c1 + c2 + c3", ("effect", "c1", "c2", "c3")


def grayordinates() -> GrayordinateSpace:
    """91,282 of them: the real cortex, and a block of voxels the size of the subcortex."""
    cortex = fs_lr_cortex()
    parts = {name: cortex.index[positions] for name, positions in cortex.parts().items()}
    grid = Grid.of((32, 32, 32), np.diag([2, 2, 2, 1]))
    parts["BRAIN_STEM"] = np.arange(31_870)
    return GrayordinateSpace.from_parts(parts, cortex.mesh_sizes, grid)


def noise(size: int, number: int) -> np.ndarray:
    return np.random.default_rng(number).standard_normal((1, size), np.float32)


def simulated_study(
    root: Path,
    n: int,
    space: Space,
    scan: Callable[[int], np.ndarray] | None = None,
    n_frames: int | None = None,
) -> "brainlake.Study":
    """The measure `m`, whose scan number i is `scan(i)`, and the covariates of FORMULA."""
    scan = scan or partial(noise, space.size)
    ids = [f"sub-{number:05}" for number in range(n)]

    def load(number: int) -> Loaded:
        return Loaded(scan(number), "simulated")

    scans = [
        NewScan(Entities(who), partial(load, number), "simulated", n_frames=n_frames, tr=2.0)
        for number, who in enumerate(ids)
    ]
    with drafting(root, "measures/m") as draft:
        write_measure(draft, None, space, scans, Runner())
    covariates = np.random.default_rng(n).standard_normal((n, len(COVARIATES)))
    table = root.with_suffix(".tsv")
    write_table(table, ["participant_id", *COVARIATES], zip(ids, *covariates.T, strict=True))
    brainlake.add_participants(root, table)
    return brainlake.open(root)
