"""What the Structural and Functional sections of a specification have in common."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import xarray as xr

from brainlake.errors import GeometryError, warn
from brainlake.formats.paths import as_path
from brainlake.formats.text.tables import write_table
from brainlake.pipeline.brainsuite.cohort import Demographics, find_measure_like
from brainlake.pipeline.brainsuite.spec import Section
from brainlake.pipeline.maps.cluster_table import cluster_table
from brainlake.pipeline.study import Study


class Analysis(ABC):
    """The test that one section asks for. The whole section is checked before any computing."""

    name: str  # of the result in the store
    measures: list[str]  # what the measure that it needs may be called
    exclude: str  # the column that is 0 for the rows to keep, if any
    report_name: str
    figure_name: str | None = None
    # The p map and level at which clusters and figures are cut.
    correction, alpha = "p_fdr", 0.05

    def __init__(self, section: Section, base: Path) -> None:
        self.section, self.table = section, Demographics.of(section)
        self.out_dir = base / as_path(section.text("out_dir", required=True))
        # Notes on where BrainSuite would have computed something else.
        self.differences: list[str] = []

    def scans(self, study: Study, *conditions: str) -> xr.DataArray:
        """Select the scans that the table names and keeps, and that meet `conditions`."""
        kept = [f"`{self.exclude}` == 0"] if self.exclude else []
        measure = find_measure_like(study, self.measures)
        return self.table.scans(study, measure, [*kept, *conditions])

    @abstractmethod
    def compute(self, study: Study, data: xr.DataArray, resources: dict[str, Any]) -> xr.Dataset:
        """Run the test on the scans. `resources` are keywords such as `memory`."""

    @abstractmethod
    def write(self, study: Study, result: xr.Dataset, folder: Path) -> None:
        """Write the result into a folder, under the file names that BrainSuite uses."""

    def write_clusters(self, result: xr.Dataset, path: Path) -> None:
        try:
            table = cluster_table(result, self.correction, alpha=self.alpha)
        except GeometryError as error:
            warn(f"No cluster table was written. {error}")
        else:
            write_table(path, list(table.columns), table.itertuples(index=False))
