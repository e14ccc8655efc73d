"""Offers a stored measure's QC metrics as a measure, and its ratings as a column."""

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import ModelError, listed, warn
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.qc.assessment import assess, assess_stored
from brainlake.pipeline.qc.metrics import compute_metrics
from brainlake.spaces.coordinates import as_coords
from brainlake.spaces.regions import RegionSpace
from brainlake.stats.design.formula import parse_formula
from brainlake.store import layout
from brainlake.store.measures.reading import StoredMeasure, open_measure
from brainlake.store.provenance import left_out_of
from brainlake.store.qc.ratings import verdicts
from brainlake.store.selection.scans import FAILED

VERDICT = "verdict"


def _stored(data: xr.DataArray) -> StoredMeasure:
    origin = data["subject"].attrs
    if "store" not in origin:
        raise ModelError("QC metrics and ratings are kept in a store. Start from study.measure().")
    return open_measure(layout.as_root(origin["store"]), origin["measure"], locations=True)


def metrics_of(data: xr.DataArray, runner: Runner) -> xr.DataArray:
    """Return the same scans, with one region per metric.

    Metrics that are not stored are computed.
    """
    measure = _stored(data)
    found = assess_stored(measure)
    if found.without_metrics:
        found = assess(measure, found.scans, compute_metrics(measure, runner))
    metrics = found.metrics.set_axis(found.scans["subject"]).loc[data["subject"].values]
    gaps = (~np.isfinite(metrics)).sum()
    if len(gaps := gaps[gaps > 0]):
        named = listed(f"{name} ({count:,})" for name, count in gaps.items())
        warn(f"Metrics that some scans lack are not used: {named}.")
    coords = {
        str(key): coord.variable for key, coord in data.coords.items() if coord.dims == ("subject",)
    }
    coords |= as_coords(RegionSpace(tuple(metrics.columns)))
    return xr.DataArray(metrics.to_numpy(np.float64), coords, ("subject", "region"), data.name)


def uses_ratings(data: xr.DataArray, formula: str) -> bool:
    """Say whether the formula names `verdict` and means the QC ratings by it.

    A column of the user's own with that name comes first.
    """
    known = [
        VERDICT,
        *(str(key) for key, coord in data.coords.items() if coord.dims == ("subject",)),
    ]
    return (
        VERDICT not in data.coords
        and VERDICT in parse_formula(formula, known, str(data.name)).columns
    )


def with_verdicts(data: xr.DataArray) -> tuple[xr.DataArray, dict[str, str]]:
    """Return `data` with the column `verdict`, and the verdicts of the measure's rated scans."""
    measure = _stored(data)
    if FAILED in left_out_of(data).values():
        raise ModelError(
            f"The failed scans are among those to compare: open {measure.name} with "
            "include_failed=True."
        )
    rated = {label: ratings[0].verdict for label, ratings in verdicts(measure).items()}
    column = pd.Series([rated.get(label, "") for label in data["subject"].values], dtype=object)
    if len(given := sorted(set(column) - {""})) < 2:
        raise ModelError(
            f"Comparing verdicts takes two kinds or more, and the scans of {measure.name} have "
            f"{f'only {given[0]}' if given else 'none'}. Unrated scans are not taken as passed: "
            "rate them in the app, or with `brainlake qc`."
        )
    return data.assign_coords({VERDICT: ("subject", column.to_numpy())}), rated
