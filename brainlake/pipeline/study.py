"""`Study`, through which Python users read and write a store."""

import os
from typing import Any

import pandas as pd
import xarray as xr

from brainlake.errors import warn
from brainlake.ingest.report import IngestReport
from brainlake.keywords import naming_keywords
from brainlake.pipeline.analysis.saving import save_measure
from brainlake.pipeline.execution.runner import Runner
from brainlake.store import layout
from brainlake.store.measures.reading import open_measure
from brainlake.store.participants import read_participants
from brainlake.store.provenance import CurrentStore, why_stale
from brainlake.store.results import load_result, save_result
from brainlake.store.selection.lazy import lazy_measure
from brainlake.store.selection.scans import select_scans
from brainlake.store.summary import summarise, summary_html


class Study:
    """The measures, participants and results of one store. Every call sees its latest state."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = layout.as_root(path)
        layout.check_store(self.path)

    @property
    def measures(self) -> list[str]:
        """The names of the measures, sorted."""
        return layout.members(self.path, layout.MEASURES)

    @property
    def results(self) -> list[str]:
        """The names of the saved results, sorted."""
        return layout.members(self.path, layout.RESULTS)

    @property
    def participants(self) -> pd.DataFrame:
        """Covariates, indexed by participant, and by session too if any differ by session."""
        table = read_participants(self.path)
        return table if any(table.index.get_level_values("session")) else table.droplevel("session")

    @naming_keywords
    def measure(
        self, name: str, *, where: str | None = None, include_failed: bool = False
    ) -> xr.DataArray:
        """Open a measure without reading its values.

        Parameters
        ----------
        name
            One of ``measures``.
        where
            Keep the scans for which this holds, as in ``"age > 20 and site != 'B'"``.
        include_failed
            Keep scans that were rated as failed.

        Returns
        -------
        DataArray
            Lazy, with dims (subject, [time,] location). Covariates are coordinates along
            ``subject``, joined by ID and NaN where the participants table has none.
        """
        measure = open_measure(self.path, name, locations=True)
        participants = read_participants(self.path)
        if reason := CurrentStore(self.path, participants).why_outdated(name):
            warn(f"{reason}. Derive it again.")
        selection = select_scans(measure, participants, where, include_failed)
        return lazy_measure(measure, selection, where)

    @naming_keywords
    def result(self, name: str) -> xr.Dataset:
        """Load the result called ``name``, with a warning if its inputs have changed since."""
        result = load_result(self.path, name)
        if reason := why_stale(self.path, read_participants(self.path), result.attrs):
            warn(f"The result {name!r} is stale: {reason}.")
        return result

    @naming_keywords
    def save(
        self,
        name: str,
        data: xr.Dataset | xr.DataArray,
        *,
        overwrite: bool = False,
        skip_bad: bool = False,
        memory: str | int | None = None,
        workers: int | None = None,
    ) -> IngestReport | None:
        """Keep a Dataset as a result, or a DataArray as a measure, under ``name``.

        A measure is computed scan by scan within ``memory``. If one of that name was derived
        in the same way, only its new and changed scans are. ``skip_bad`` goes on without
        scans that cannot be computed, and the returned report lists them.
        """
        if isinstance(data, xr.DataArray):
            return save_measure(self.path, name, data, Runner(memory, workers), overwrite, skip_bad)
        if not isinstance(data, xr.Dataset):
            raise TypeError(f"Expected an xarray Dataset or DataArray, not {type(data).__name__}.")
        save_result(self.path, name, data, overwrite)
        return None

    @naming_keywords
    def info(self) -> dict[str, Any]:
        """Return what ``brainlake info --json`` prints."""
        return summarise(self.path)

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"<brainlake.Study {self.path}: measures {self.measures}, results {self.results}>"

    def _repr_html_(self) -> str:
        return summary_html(self.info())


def open(path: str | os.PathLike[str]) -> Study:
    """Open an existing store."""
    return Study(path)
