"""What each kind of result adds to its page and report: one module, named after the kind.

The file's name is its registration: `sync_atlas.py` serves results whose attribute `kind` is
"sync-atlas". A result without a module is shown too. A module may define any of:

    HEADLINE         a few words on the analysis, with attributes in braces
    STATISTIC        the name of the map to show first
    CORRECTION       the p map to threshold it by at first, or "none"
    IS_REGRESSION    False if the attribute `formula` is no model of each location's values
    methods(result)  a paragraph of plain text
    figures(result)  Matplotlib figures by title, in place of the automatic ones
    tables(result)   DataFrames by title, likewise; one called "Summary" stands above the map
"""

import pkgutil
import re
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import xarray as xr

from brainlake.errors import GeometryError


def addition(result: xr.Dataset | Mapping[str, Any], name: str) -> Any:
    """What the module of a result's kind calls `name`, or None. Its attributes are enough."""
    kind = re.sub(r"[-\s]", "_", str(getattr(result, "attrs", result).get("kind")))
    if kind not in {module.name for module in pkgutil.iter_modules(__path__)}:
        return None
    return getattr(import_module(f"{__name__}.{kind}"), name, None)


def made_by_kind(result: xr.Dataset, name: str) -> Any:
    """What its kind's function makes of a result. None without one, or if a user has saved only
    a part of such a result."""
    try:
        return (make := addition(result, name)) and make(result)
    except (LookupError, GeometryError):
        return None
