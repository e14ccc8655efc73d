# The one list of public names. Editors read it, and so does `lazy_exports` at run time.

from brainlake.dashboards.plotting import plot as plot
from brainlake.dashboards.reports import report as report
from brainlake.errors import BrainlakeError as BrainlakeError
from brainlake.errors import BrainlakeWarning as BrainlakeWarning
from brainlake.ingest.participants.tables import add_participants as add_participants
from brainlake.pipeline.diffusion.job import add_diffusion as add_diffusion
from brainlake.pipeline.evaluation.agreement import agreement as agreement
from brainlake.pipeline.evaluation.pls import pls as pls
from brainlake.pipeline.evaluation.predict import predict as predict
from brainlake.pipeline.evaluation.reliability import reliability as reliability
from brainlake.pipeline.evaluation.validity import validity as validity
from brainlake.pipeline.execution.dask_clusters import dask_cluster as dask_cluster
from brainlake.pipeline.export.job import export as export
from brainlake.pipeline.glm.job import glm as glm
from brainlake.pipeline.ingestion.folders import add_folder as add_folder
from brainlake.pipeline.ingestion.scans import add_scans as add_scans
from brainlake.pipeline.maps.atlases import add_atlas as add_atlas
from brainlake.pipeline.maps.cluster_table import cluster_table as cluster_table
from brainlake.pipeline.maps.overlap import atlas_overlap as atlas_overlap
from brainlake.pipeline.qc.assessment import qc as qc
from brainlake.pipeline.qc.rating import rate as rate
from brainlake.pipeline.study import Study as Study
from brainlake.pipeline.study import open as open
from brainlake.pipeline.sync.aligned import sync as sync
from brainlake.pipeline.sync.atlas import sync_atlas as sync_atlas
from brainlake.pipeline.sync.distance import sync_distance as sync_distance
from brainlake.pipeline.sync.pairwise import sync_pairwise as sync_pairwise
from brainlake.stats.evaluation.power import sample_size as sample_size

from . import derive as derive

__version__: str
