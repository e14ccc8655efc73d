"""One Zarr store for a neuroimaging study, with out-of-core group statistics."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use, because xarray, SciPy and Panel take seconds to load.
_PUBLIC = {
    "BrainlakeError": "errors:BrainlakeError",
    "BrainlakeWarning": "errors:BrainlakeWarning",
    "Study": "pipeline.study:Study",
    "add_participants": "ingest.participants:add_participants",
    "add_scans": "pipeline.ingestion:add_scans",
    "cluster": "pipeline.clusters:cluster",
    "export": "pipeline.export:export",
    "glm": "pipeline.glm:glm",
    "link": "store.links:link",
    "open": "pipeline.study:open_study",
}

__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'brainlake' has no attribute {name!r}")
    module, _, attribute = _PUBLIC[name].partition(":")
    return getattr(import_module(f"brainlake.{module}"), attribute)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
