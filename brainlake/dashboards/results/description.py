"""A result in words, tables and small figures."""

import inspect
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.figures.models import design_figure, matrix_figure, null_figure
from brainlake.dashboards.kinds import addition, made_by_kind
from brainlake.dashboards.results.adjusted import design_of
from brainlake.dashboards.results.maps import mapped_dim, maps_on
from brainlake.errors import counted, listed
from brainlake.pipeline.glm.job import glm

_FACTS = {
    "kind": "Analysis",
    "measure": "Measure",
    "formula": "Model",
    "test": "Tested",
    "where": "Scans chosen by",
    "dof": "Residual degrees of freedom",
    "n_shuffles": "Shuffles",
    "fwe_threshold": "5% family-wise threshold",
    "written": "Computed",
}
_FOR_INTERCEPT = {"Model": "the mean alone", "Tested": "the mean"}
_SHOWN_ELSEWHERE = {"meaning", "command", "commit", "permutations", "method", "null_statistic"}
_LARGEST_TABLE = 20_000


def headline(attrs: Mapping[str, Any], test: str | None = None) -> str:
    words = [_analysis(attrs, test or attrs.get("test"))]
    words += [f"n = {len(attrs['subjects']):,}"] if attrs.get("subjects") else []
    return "; ".join(filter(None, words))


def _analysis(attrs: Mapping[str, Any], test: str | None) -> str:
    if template := addition(attrs, "HEADLINE"):
        known = {name: value for name, value in attrs.items() if value}
        with suppress(KeyError):
            return template.format_map(
                {k: listed(v, 4) if isinstance(v, list) else v for k, v in known.items()}
            )
    text = str(attrs.get("measure") or "")
    if attrs.get("formula"):
        text += f" ~ {attrs['formula']}"
    if attrs.get("test"):
        text += f"{', ' * bool(text)}testing {'the mean' if test == '1' else test}"
    if attrs.get("kind") not in (None, "glm"):
        text = f"{attrs['kind']}{' of ' * bool(text)}{text}"
    return text


def facts(attrs: Mapping[str, Any]) -> dict[str, Any]:
    scalars = {
        name: value
        for name, value in attrs.items()
        if isinstance(value, str | int | float) and value != "" and name not in _SHOWN_ELSEWHERE
    }
    found = {label: scalars.pop(name) for name, label in _FACTS.items() if name in scalars}
    found |= {k: words for k, words in _FOR_INTERCEPT.items() if found.get(k) == "1"}
    if counts := attrs.get("locations"):
        found["Locations"] = listed(f"{count:,} {what}" for what, count in counts.items() if count)
    found |= {n.replace("_", " ").capitalize(): v for n, v in scalars.items() if v is not False}
    if versions := attrs.get("versions"):
        found["Versions"] = listed((f"{name} {number}" for name, number in versions.items()), 20)
    return found


def dropped_by_reason(attrs: Mapping[str, Any]) -> dict[str, list[str]]:
    found = defaultdict(list)
    for label, reason in dict(attrs.get("dropped") or {}).items():
        found[reason].append(label)
    return found


def describe_sample(attrs: Mapping[str, Any]) -> str:
    """For a methods paragraph."""
    text = f"The analysis used {counted(len(attrs.get('subjects') or ()), 'scan')}"
    text += f", chosen by {attrs['where']}" if attrs.get("where") else ""
    left = [f"{len(labels):,} ({why})" for why, labels in dropped_by_reason(attrs).items()]
    return f"{text}; it left out {listed(left)}." if left else f"{text}."


def methods(result: xr.Dataset) -> str:
    return made_by_kind(result, "methods") or "This result does not record its method."


def command(attrs: Mapping[str, Any], store: str) -> str | None:
    """What repeats a result: the command as typed, or the call for a GLM of stored values."""
    if attrs.get("command"):
        return str(attrs["command"])
    inputs = (attrs.get("inputs") or [{"changed_in_python": True}])[0]
    if (
        attrs.get("kind") != "glm"
        or "options" not in attrs
        or inputs["changed_in_python"]
        or attrs.get("mask")
    ):
        return None
    usual = {name: found.default for name, found in inspect.signature(glm).parameters.items()}
    options = {k: v for k, v in attrs.get("options", {}).items() if v not in (usual.get(k), [])}
    chosen = {key: inputs[key] for key in ("where", "include_failed") if inputs.get(key)}

    def arguments(first: str, keywords: dict[str, Any]) -> str:
        return ", ".join([repr(first), *(f"{key}={value!r}" for key, value in keywords.items())])

    return (
        f"data = brainlake.open({store!r}).measure({arguments(inputs['measure'], chosen)})\n"
        f"fit = brainlake.glm(data, {arguments(attrs['formula'], options)})"
    )


def figures(store: CachedStore, result: xr.Dataset) -> dict[str, Figure]:
    return own_figures(result) | model_figures(store, result.attrs)


def own_figures(result: xr.Dataset) -> dict[str, Figure]:
    if (own := made_by_kind(result, "figures")) is not None:
        return own
    return {
        name: matrix_figure(variable)
        for name, variable in _off_the_map(result).items()
        if _is_matrix(variable)
    }


def model_figures(store: CachedStore, attrs: Mapping[str, Any]) -> dict[str, Figure]:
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
    if (own := made_by_kind(result, "tables")) is not None:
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
