"""Any Dataset can be saved as a result, so a familiar name need not mean what it usually does."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from brainlake.errors import GeometryError
from brainlake.spaces.coordinates import SPACES, from_coords

_NUMBER = (int, float, type(None))
# An attribute's type, and that of its items.
_USUAL: dict[str, tuple[Any, Any]] = {
    "measure": (str, None),
    "formula": (str, None),
    "subjects": (list, str),
    "dropped": (dict, str),
    "notes": (list, str),
    "versions": (dict, str),
    "locations": (dict, int),
    "inputs": (list, dict),
    "options": (dict, None),
    "meanings": (dict, None),
    "null_max": (list, (*_NUMBER, list)),
    "fwe_threshold": ((*_NUMBER, list, dict), None),
}


def conventional_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """An attribute of another form is capitalised, and so becomes a fact like any other."""
    return {name if _is_usual(name, v) else name.capitalize(): v for name, v in attrs.items()}


def _is_usual(name: str, value: Any) -> bool:
    whole, item = _USUAL.get(name, (object, None))
    if value is None or not isinstance(value, whole):
        return value is None
    items = () if item is None else value.values() if isinstance(value, dict) else value
    return all(
        isinstance(one, item) and (name != "inputs" or "fingerprint" in one) for one in items
    )


def without_misleading_names(result: xr.Dataset) -> xr.Dataset:
    """Locations that do not say where they lie become a plain dimension, shown in tables."""
    result = result.drop_attrs(deep=False).assign_attrs(conventional_attrs(result.attrs))
    try:
        from_coords(result)
    except GeometryError:
        return result.rename({dim: dim.capitalize() for dim in SPACES if dim in result.dims})
    return result
