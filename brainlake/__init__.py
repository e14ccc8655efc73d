"""One Zarr store for a neuroimaging study, with out-of-core group statistics."""

from importlib import import_module
from typing import Any

from brainlake import kernel_cache

__version__ = "0.1.0"
kernel_cache.ensure_kernel_cache()

# Imported on first use, because xarray, SciPy and Panel take seconds to load.
_PUBLIC = {
    "BrainlakeError": "errors:BrainlakeError",
    "BrainlakeWarning": "errors:BrainlakeWarning",
    "Study": "pipeline.study:Study",
    "add_atlas": "pipeline.maps.atlases:add_atlas",
    "add_diffusion": "pipeline.diffusion.job:add_diffusion",
    "add_folder": "pipeline.ingestion.folders:add_folder",
    "add_participants": "ingest.participants.tables:add_participants",
    "add_scans": "pipeline.ingestion.scans:add_scans",
    "agreement": "pipeline.evaluation.agreement:agreement",
    "atlas_overlap": "pipeline.maps.overlap:atlas_overlap",
    "cluster_table": "pipeline.maps.cluster_table:cluster_table",
    "dask_cluster": "pipeline.execution.dask_clusters:dask_cluster",
    "derive": "derive",
    "export": "pipeline.export.job:export",
    "glm": "pipeline.glm.job:glm",
    "open": "pipeline.study:open_study",
    "plot": "dashboards.plotting:plot",
    "pls": "pipeline.evaluation.pls:pls",
    "predict": "pipeline.evaluation.predict:predict",
    "qc": "pipeline.qc.assessment:qc",
    "rate": "pipeline.qc.rating:rate",
    "reliability": "pipeline.evaluation.reliability:reliability",
    "report": "dashboards.reports:report",
    "sample_size": "stats.evaluation.power:sample_size",
    "sync": "pipeline.sync.aligned:sync",
    "sync_atlas": "pipeline.sync.atlas:sync_atlas",
    "sync_distance": "pipeline.sync.distance:sync_distance",
    "sync_pairwise": "pipeline.sync.pairwise:sync_pairwise",
    "validity": "pipeline.evaluation.validity:validity",
}

__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'brainlake' has no attribute {name!r}")
    module, _, attribute = _PUBLIC[name].partition(":")
    found = import_module(f"brainlake.{module}")
    return getattr(found, attribute) if attribute else found


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
