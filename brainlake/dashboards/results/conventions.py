"""Renames what a user's own result calls by a familiar name but means otherwise.

Any Dataset can be saved as a result, and pages must not trust its names.
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from brainlake.errors import GeometryError
from brainlake.pipeline.analysis.variables import ATTRIBUTES
from brainlake.spaces.coordinates import SPACES, from_coords


def conventional_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Capitalise each attribute that lacks its declared type, so that it shows as a plain fact."""
    return {name if _is_usual(name, v) else name.capitalize(): v for name, v in attrs.items()}


def _is_usual(name: str, value: Any) -> bool:
    if value is None or name not in ATTRIBUTES:
        return True
    _, whole, item = ATTRIBUTES[name]
    if not isinstance(value, whole):
        return False
    items = () if item is None else value.values() if isinstance(value, dict) else value
    return all(
        isinstance(one, item) and (name != "inputs" or "fingerprint" in one) for one in items
    )


def without_misleading_names(result: xr.Dataset) -> xr.Dataset:
    """Capitalise misleading attributes, and a location dimension that has no geometry.

    Such a dimension is then a plain one, which is shown in tables.
    """
    result = result.drop_attrs(deep=False).assign_attrs(conventional_attrs(result.attrs))
    try:
        from_coords(result)
    except GeometryError:
        return result.rename({dim: dim.capitalize() for dim in SPACES if dim in result.dims})
    return result
