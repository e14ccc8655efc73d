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
    "dask_cluster": "pipeline.dask_clusters:dask_cluster",
    "agreement": "pipeline.evaluation.agreement:agreement",
    "harmonize": "pipeline.harmonize:harmonize",
    "pls": "pipeline.evaluation.pls:pls",
    "predict": "pipeline.evaluation.predict:predict",
    "reliability": "pipeline.evaluation.reliability:reliability",
    "sample_size": "stats.evaluation.power:sample_size",
    "validity": "pipeline.evaluation.validity:validity",
    "add_atlas": "pipeline.atlases:add_atlas",
    "atlas_overlap": "pipeline.overlap:atlas_overlap",
    "cluster_table": "pipeline.cluster_table:cluster_table",
    "add_folder": "pipeline.folders:add_folder",
    "qc": "pipeline.qc.assessment:qc",
    "rate": "pipeline.qc.rating:rate",
    "plot": "dashboards.plotting:plot",
    "report": "dashboards.reports:report",
    "sync": "pipeline.sync.aligned:sync",
    "sync_atlas": "pipeline.sync.atlas:sync_atlas",
    "sync_distance": "pipeline.sync.distance:sync_distance",
    "sync_pairwise": "pipeline.sync.pairwise:sync_pairwise",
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
