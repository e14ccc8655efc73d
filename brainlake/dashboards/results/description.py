"""The headline, facts, tables and small figures of any result, whatever its kind."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.figures.models import design_figure, matrix_figure, null_figure
from brainlake.dashboards.kinds import kind_of, unless_partial
from brainlake.dashboards.results.adjusted import design_of
from brainlake.dashboards.results.maps import mapped_dim, maps_on
from brainlake.errors import listed

_FACTS = {
    "kind": "Analysis",
    "measure": "Measure",
    "formula": "Model",
    "test": "Tested",
    "where": "Scans chosen by",
    "dof": "Residual degrees of freedom",
    "errors": "Errors",
    "n_shuffles": "Shuffles",
    "fwe_threshold": "5% family-wise threshold",
    "written": "Computed",
}
_FOR_INTERCEPT = {"Model": "the mean alone", "Tested": "the mean"}
_SHOWN_ELSEWHERE = {"meaning", "command", "commit", "permutations", "method", "null_statistic"}
_LARGEST_TABLE = 20_000


def headline(attrs: Mapping[str, Any], test: str | None = None) -> str:
    """Name a result's analysis and its number of scans. `test` picks one of several tests."""
    words = [kind_of(attrs).headline(test or attrs.get("test"))]
    if attrs.get("subjects"):
        words.append(f"n = {len(attrs['subjects']):,}")
    return "; ".join(filter(None, words))


def facts(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes that are worth a line of their own, under readable labels."""
    scalars = {
        name: value
        for name, value in attrs.items()
        if isinstance(value, str | int | float) and value != "" and name not in _SHOWN_ELSEWHERE
    }
    labels = dict(_FACTS)
    if kind_of(attrs).choice():
        del scalars["choice"]
        labels["fwe_threshold"] += f" of {attrs.get('null_statistic')}"
    found = {label: scalars.pop(name) for name, label in labels.items() if name in scalars}
    found |= {k: words for k, words in _FOR_INTERCEPT.items() if found.get(k) == "1"}
    if counts := attrs.get("locations"):
        found["Locations"] = listed(f"{count:,} {what}" for what, count in counts.items() if count)
    found |= {n.replace("_", " ").capitalize(): v for n, v in scalars.items() if v is not False}
    if versions := attrs.get("versions"):
        found["Versions"] = listed((f"{name} {number}" for name, number in versions.items()), 20)
    return found


def command(attrs: Mapping[str, Any], store: str) -> str | None:
    """Return what repeats a result: the command as it was typed, or else its Python, if known."""
    kind = kind_of(attrs)
    return kind.command() or kind.python_call(store)


def figures(store: CachedStore, result: xr.Dataset) -> dict[str, Figure]:
    """Draw every figure of a result but its maps, by title."""
    return own_figures(result) | model_figures(store, result.attrs)


def own_figures(result: xr.Dataset) -> dict[str, Figure]:
    """Draw the figures of the result's kind, or else each of its matrices."""
    if (own := unless_partial(kind_of(result).figures)) is not None:
        return own
    return {
        name: matrix_figure(variable)
        for name, variable in _off_the_map(result).items()
        if _is_matrix(variable)
    }


def model_figures(store: CachedStore, attrs: Mapping[str, Any]) -> dict[str, Figure]:
    """Draw the design and the null distribution, where the result has them."""
    found = {}
    if (design := design_of(store, attrs)) and np.ptp(design.matrix):
        found["Design"] = design_figure(design, str(attrs.get("test")))
    null = np.asarray(attrs.get("null_max") or [], float)
    if null.ndim == 1 and np.isfinite(null).any():
        found["Null distribution"] = null_figure(
            null, attrs.get("fwe_threshold"), attrs.get("null_statistic") or "statistic"
        )
    return found


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the tables of the result's kind, or else its small variables by their dimensions."""
    if (own := unless_partial(kind_of(result).tables)) is not None:
        return own
    by_dims = defaultdict(list)
    for name, variable in _off_the_map(result).items():
        if variable.size <= _LARGEST_TABLE and (variable.ndim < 2 or min(variable.shape) <= 12):
            by_dims[variable.dims].append(name)
    found = {}
    for dims, names in by_dims.items():
        if dims:
            table = result[names].reset_coords(drop=True).to_dataframe().reset_index()
            found[f"By {' and '.join(map(str, dims))}"] = table
        else:
            found["Values"] = pd.DataFrame([{name: result[name].item() for name in names}])
    shown = {name for names in by_dims.values() for name in names}
    shown |= set(maps_on(result, dim) if (dim := mapped_dim(result)) else ())
    rest = [
        (name, " x ".join(f"{size:,} {dim}" for dim, size in variable.sizes.items()))
        for name, variable in result.items()
        if name not in shown and not (dim not in variable.dims and _is_matrix(variable))
    ]
    if rest:
        found["Not shown here: open these in Python"] = pd.DataFrame(rest, columns=["name", "size"])
    return found


def _is_matrix(variable: xr.DataArray) -> bool:
    return variable.ndim == 2 and variable.dtype.kind in "fiu" and min(variable.shape) > 12


def _off_the_map(result: xr.Dataset) -> dict[str, xr.DataArray]:
    dim = mapped_dim(result)
    return {str(name): data for name, data in result.data_vars.items() if dim not in data.dims}
