"""One Zarr store for a neuroimaging study, with out-of-core group statistics."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use, because xarray, SciPy and Panel take seconds to load.
_PUBLIC = {
    "BrainlakeError": "errors:BrainlakeError",
    "BrainlakeWarning": "errors:BrainlakeWarning",
    "Study": "pipeline.study:Study",
    "add_atlas": "pipeline.atlases:add_atlas",
    "add_diffusion": "pipeline.diffusion.job:add_diffusion",
    "add_folder": "pipeline.folders:add_folder",
    "add_participants": "ingest.participants:add_participants",
    "add_scans": "pipeline.ingestion:add_scans",
    "agreement": "pipeline.evaluation.agreement:agreement",
    "alff": "pipeline.features.activity:alff",
    "atlas_overlap": "pipeline.overlap:atlas_overlap",
    "average_runs": "pipeline.features.runs:average_runs",
    "clean": "pipeline.features.clean:clean",
    "cluster_table": "pipeline.cluster_table:cluster_table",
    "connectivity": "pipeline.features.connectivity:connectivity",
    "coverage": "pipeline.features.parcellate:coverage",
    "dask_cluster": "pipeline.dask_clusters:dask_cluster",
    "export": "pipeline.export:export",
    "export_tvb": "pipeline.tvb:export_tvb",
    "glm": "pipeline.glm:glm",
    "gpdf": "pipeline.features.gpdf:gpdf",
    "harmonize": "pipeline.harmonize:harmonize",
    "join_runs": "pipeline.features.runs:join_runs",
    "link": "store.links:link",
    "open": "pipeline.study:open_study",
    "parcellate": "pipeline.features.parcellate:parcellate",
    "plot": "dashboards.plotting:plot",
    "pls": "pipeline.evaluation.pls:pls",
    "predict": "pipeline.evaluation.predict:predict",
    "prep": "pipeline.prep.job:prep",
    "project": "pipeline.features.project:project",
    "qc": "pipeline.qc.assessment:qc",
    "rate": "pipeline.qc.rating:rate",
    "reho": "pipeline.features.activity:reho",
    "reliability": "pipeline.evaluation.reliability:reliability",
    "report": "dashboards.reports:report",
    "sample_size": "stats.evaluation.power:sample_size",
    "seed_map": "pipeline.features.connectivity:seed_map",
    "smooth": "pipeline.features.smooth:smooth",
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
    return getattr(import_module(f"brainlake.{module}"), attribute)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
