"""Simulated cohorts, in memory or in a store."""

from functools import partial

import numpy as np
import xarray as xr

from brainlake.pipeline.execution.runner import Runner
from brainlake.spaces.coordinates import as_coords
from brainlake.spaces.regions import RegionSpace
from brainlake.store.disk.commit import drafting
from brainlake.store.identifiers import Entities
from brainlake.store.measures.reading import find_measure
from brainlake.store.measures.writing import Loaded, NewScan, write_measure
from tests.support.files import label


def cohort(values, space=None, **covariates):
    """(subjects, [time,] locations) values as the DataArray that `study.measure` would give."""
    space = space or RegionSpace.counting(values.shape[-1])
    coords = {name: ("subject", np.asarray(column)) for name, column in covariates.items()}
    coords["subject"] = [label(number) for number in range(len(values))]
    dims = ("subject", *["time"] * (values.ndim - 2), space.dim)
    return xr.DataArray(values, coords | as_coords(space), dims, "y")


def _loaded(values):
    return Loaded(np.atleast_2d(values), "simulated")


def store_scans(root, name, scans, space=None, entities=None, tr=2.0):
    """Write each (locations) or (frames, locations) array as a scan of a measure."""
    space = space or RegionSpace.counting(scans[0].shape[-1])
    entities = entities or [Entities(label(number)) for number in range(len(scans))]
    new = [
        NewScan(who, partial(_loaded, scan), "simulated", n_frames=len(scan), tr=tr)
        if scan.ndim == 2
        else NewScan(who, partial(_loaded, scan), "simulated")
        for who, scan in zip(entities, scans, strict=True)
    ]
    with drafting(root, f"measures/{name}") as draft:
        write_measure(draft, find_measure(root, name), space, new, Runner())
