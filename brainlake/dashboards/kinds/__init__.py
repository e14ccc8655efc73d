"""What each kind of result adds to its page and report: one module, named after the kind.

A module may define any of:

    STATISTIC        the name of the map to show first
    CORRECTION       the p map to threshold it by at first, or "none"
    methods(result)  a paragraph of plain text
    figures(result)  Matplotlib figures by title
    tables(result)   DataFrames by title, in place of the automatic ones
"""

import pkgutil
import re
from importlib import import_module
from typing import Any

import xarray as xr


def addition(result: xr.Dataset, name: str) -> Any:
    """What the module of a result's kind calls `name`, or None."""
    kind = re.sub(r"[-\s]", "_", str(result.attrs.get("kind")))
    if kind not in {module.name for module in pkgutil.iter_modules(__path__)}:
        return None
    return getattr(import_module(f"{__name__}.{kind}"), name, None)
