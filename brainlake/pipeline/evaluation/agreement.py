"""Measures how alike the maps of several data sets are."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from brainlake.errors import GeometryError, ModelError, counted, listed, unknown_name, warn
from brainlake.pipeline.analysis.variables import as_result
from brainlake.pipeline.evaluation.variants import matching_locations
from brainlake.spaces.base import ABSENT
from brainlake.spaces.coordinates import location_dim
from brainlake.store.provenance import versions

MAX_RESULTS = 50
# The first of these that every result has is compared.
_USUAL = ("icc", "r", "d", "t", "F", "weight")
_FEWEST = 3


def agreement(
    results: Mapping[str, xr.Dataset | xr.DataArray], statistic: str | None = None
) -> xr.Dataset:
    """Compare each pair of maps by Spearman's correlation and mean absolute difference.

    Parameters
    ----------
    results
        Two or more results, or maps, by the names to show for them.
    statistic
        The map to compare. By default ``icc``, ``r``, ``d``, ``t``, ``F`` or ``weight``.

    Returns
    -------
    Dataset
        ``spearman`` and ``mad`` per pair, over the locations that all have; the ``maps``; and
        per location their ``mean`` and mean ``absolute_difference``. Neighbouring locations
        are not independent, so there is no p.
    """
    if not isinstance(results, Mapping):
        raise TypeError("Expected results by name, such as {'first': one, 'second': other}.")
    names = [str(name) for name in results]
    if not 2 <= len(names) <= MAX_RESULTS:
        raise ModelError(f"Agreement takes 2 to {MAX_RESULTS} different results, not {len(names)}.")
    datasets = [found for found in results.values() if isinstance(found, xr.Dataset)]
    if statistic is None and datasets:
        statistic = next((v for v in _USUAL if all(v in found for found in datasets)), None)
        if statistic is None:
            raise ModelError(
                f"{listed(names)} have none of {listed(_USUAL)} in common. "
                "Name a map with --statistic."
            )
    maps = [
        _map_of(name, found, statistic) for name, found in zip(names, results.values(), strict=True)
    ]
    values = np.array([_aligned(names, maps, number) for number in range(len(maps))])
    shared = np.isfinite(values).all(axis=0)
    if shared.sum() < _FEWEST:
        raise ModelError(
            f"{listed(names)} all have a value at only {counted(int(shared.sum()), 'location')}."
        )
    for name, row in zip(names, values, strict=True):
        if not np.ptp(row[shared]):
            raise ModelError(f"The map of {name} is the same everywhere, so it has no ranks.")

    a, b = np.transpose(list(combinations(range(len(maps)), 2)))
    spearman = np.corrcoef(rankdata(values[:, shared], axis=1))[a, b]
    mad, gap = np.empty(len(a)), np.zeros(len(shared))
    for pair in range(len(a)):
        difference = np.abs(values[a[pair]] - values[b[pair]])
        mad[pair] = difference[shared].mean()
        gap += difference / len(a)
    arrays = {"absolute_difference": gap, "mean": values.mean(axis=0), "maps": values}
    arrays |= {"spearman": spearman, "mad": mad}
    dim, pairs = maps[0].dims[0], [f"{names[i]} and {names[j]}" for i, j in zip(a, b, strict=True)]
    result = as_result("agreement", arrays, maps[0], result=names, pair=pairs)
    asked = dict.fromkeys(str(found.attrs["test"]) for found in datasets if "test" in found.attrs)
    notes = []
    if len(asked) > 1:
        notes.append(f"The results answer different questions: {listed(asked)}.")
        warn(notes[0])
    # Staleness is judged in one store: the first map's, where the result belongs.
    home = maps[0][dim].attrs.get("store")
    local = [d for d in datasets if d[location_dim(d)].attrs.get("store") == home]
    result.attrs = {
        "kind": "agreement",
        "measure": datasets[0].attrs.get("measure") if datasets else None,
        "test": statistic or maps[0].name or "maps",
        "results": names,
        "locations": {"tested": int(shared.sum()), "incomplete": int((~shared).sum())},
        "summary": {"spearman": float(spearman.mean()), "mad": float(mad.mean())},
        "subjects": list(dict.fromkeys(s for d in local for s in d.attrs.get("subjects", []))),
        "notes": notes,
        "inputs": [record for found in local for record in found.attrs.get("inputs", [])],
        "versions": versions(),
    }
    return result


def _map_of(name: str, found: xr.Dataset | xr.DataArray, statistic: str | None) -> xr.DataArray:
    along = (location_dim(found),)
    if isinstance(found, xr.Dataset):
        known = [key for key, values in found.data_vars.items() if values.dims == along]
        if statistic not in known:
            raise ModelError(f"In {name}: {unknown_name('map', str(statistic), known)}")
        return found[statistic]
    if found.dims != along:
        raise ModelError(f"{name} has the dimensions ({listed(found.dims)}), but must be one map.")
    return found


def _aligned(names: list[str], maps: list[xr.DataArray], number: int) -> np.ndarray:
    """Return map `number` on the locations of the first map, with NaN where it lacks one."""
    try:
        positions = matching_locations(maps[0], maps[number])
    except GeometryError as error:
        raise GeometryError(f"{names[number]} {error}, as {names[0]} has.") from None
    return np.where(positions == ABSENT, np.nan, maps[number].values.astype(np.float64)[positions])
