"""Tests whether one processing variant does better than another on the same participants."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from brainlake.errors import GeometryError, ModelError, counted
from brainlake.pipeline.analysis.blocks import BlockSource
from brainlake.pipeline.analysis.scans import Scans
from brainlake.pipeline.analysis.sweep import Outputs, sweep_complete
from brainlake.pipeline.execution.runner import Runner
from brainlake.spaces.base import ABSENT
from brainlake.spaces.coordinates import from_coords
from brainlake.stats.evaluation.bootstrap import (
    Weighted,
    bca_interval,
    jackknife_interval,
    resampled_totals,
)

# benchmarks/bootstrap_coverage.py measures how often the intervals miss.
_FEW_FOR_BCA = 100


@dataclass(frozen=True)
class Variant:
    """One way of processing the scans, with the statistic that it gave."""

    scans: Scans
    source: BlockSource
    values: np.ndarray  # the statistic at each location


def keep_shared(first: Scans, second: Scans, bootstraps: int) -> None:
    """Leave both with the same participants, in the same order."""
    if not bootstraps:
        raise ModelError("--versus compares by bootstrap, so --bootstraps cannot be 0.")
    if not first.participants.isin(second.participants).any():
        raise ModelError(
            f"{first.name} and {second.name} have no usable participant in common, and --versus "
            "compares the same people. For two data sets, use `brainlake agreement`."
        )
    for one, other in ((first, second), (second, first)):
        one.drop(~one.participants.isin(other.participants), f"not usable in {other.name}")
    place = {person: n for n, person in enumerate(first.participants.unique())}
    second.keep(np.argsort(second.participants.map(place).to_numpy(), kind="stable"))


def matching_locations(wanted: xr.DataArray, source: xr.DataArray) -> np.ndarray:
    """Return where each location of `wanted` lies in `source`, or ABSENT.

    Raises GeometryError if the two spaces cannot be matched.
    """
    ours, theirs = from_coords(wanted), from_coords(source)
    return np.arange(ours.size) if ours.key == theirs.key else ours.positions_in(theirs)


def add_comparison(
    arrays: dict[str, np.ndarray],
    name: str,
    variants: tuple[Variant, Variant],
    prepare: Callable[[np.ndarray], Weighted],
    counts: np.ndarray,
    runner: Runner,
    squared: bool = False,
) -> dict[str, Any]:
    """Bootstrap the difference in a statistic's mean over locations, or in its mean square.

    `prepare` gives what is averaged. The result's `arrays` gain the second variant's map and
    the replicates, and the summary is returned.
    """
    first, second = variants
    chosen = [~np.isnan(variant.values) for variant in variants]
    try:
        positions = matching_locations(first.scans.data, second.scans.data)
    except GeometryError:
        positions = np.full(len(first.values), ABSENT)
    shared = chosen[0] & (positions != ABSENT) & chosen[1][positions]
    if shared.any():
        aligned = np.where(positions == ABSENT, np.nan, second.values[positions])
        arrays[f"{name}_versus"] = aligned
        chosen = [shared, np.isin(np.arange(len(second.values)), positions[shared])]
    else:
        first.scans.notes.append(
            f"{first.scans.name} and {second.scans.name} share no location, so each is averaged "
            "over its own."
        )

    kernel, means = partial(_totals, prepare, counts), []
    for variant, inside in zip(variants, chosen, strict=True):
        label = f"Resampling {variant.scans.name}"
        found = sweep_complete(kernel, variant.source, inside, runner, label, resumable=True)
        total, defined = found.sums["totals"]
        means.append(total / np.where(defined > 0, defined, np.nan))
    observed, jackknife, replicates = np.split(means[0] - means[1], [1, 1 + counts.shape[1]])
    low, high = bca_interval(observed[0], jackknife, replicates)
    if np.isnan(low):
        first.scans.notes.append(
            "The difference has no BCa interval, because all its resamples fall on one side of it. "
            f"{counted(counts.shape[1], 'participant')} may be too few."
        )
    elif counts.shape[1] < _FEW_FOR_BCA:
        first.scans.notes.append(
            f"With under {_FEW_FOR_BCA} participants the BCa interval of the difference is too "
            "narrow: at 30, it misses one time in ten or more. Rely on the jackknife's."
        )
    jackknife_low, jackknife_high = jackknife_interval(observed[0], jackknife)
    arrays["bootstrap_difference"] = replicates
    return {
        "measure": second.scans.name,
        "statistic": f"mean {name} squared" if squared else f"mean {name}",
        "locations": [int(inside.sum()) for inside in chosen],
        "means": [float(mean[0]) for mean in means],
        "difference": float(observed[0]),
        "ci_low": float(low),
        "ci_high": float(high),
        "jackknife_low": float(jackknife_low),
        "jackknife_high": float(jackknife_high),
    }


def _totals(
    prepare: Callable[[np.ndarray], Weighted], counts: np.ndarray, block: np.ndarray
) -> Outputs:
    return Outputs(sums={"totals": resampled_totals(prepare, block, counts)})
