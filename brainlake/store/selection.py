"""Which scans of a measure an analysis gets, with their covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from brainlake.errors import BrainlakeError
from brainlake.spaces.labelled import SPACES
from brainlake.store.measures import SERIES_COLUMNS, StoredMeasure
from brainlake.store.participants import coordinate_name, join
from brainlake.store.where import select_rows

_SHOWN = (
    "subject",
    "participant",
    "session",
    "task",
    "run",
    "qualifier",
    *SERIES_COLUMNS,
    "values_checksum",
)


@dataclass(frozen=True)
class Selection:
    rows: np.ndarray
    table: pd.DataFrame  # the chosen scans' entities and covariates
    left_out: dict[str, str]  # the other scans, with reasons


def select_scans(
    measure: StoredMeasure, participants: pd.DataFrame, where: str | None
) -> Selection:
    scans = measure.scans[[column for column in _SHOWN if column in measure.scans]]
    covariates = join(participants, scans).covariates
    # An entity that no scan has gives way to a covariate of its name, such as `task`.
    unused = [c for c in ("task", "run") if c in covariates and not scans[c].any()]
    scans = scans.drop(columns=unused)
    taken = {*scans, *measure.dims, *SPACES[measure.dims[-1]].coordinate_names, measure.name}
    covariates = covariates.rename(columns=lambda column: coordinate_name(column, taken))
    table = pd.concat([scans, covariates], axis=1)

    left_out: dict[str, str] = {}
    if where is not None and where.strip():
        chosen = select_rows(table, where)
        undecided = chosen.isna()
        left_out |= dict.fromkeys(table["subject"][~chosen.fillna(True)], "not selected by --where")
        left_out |= dict.fromkeys(table["subject"][undecided], "lacks a value that --where needs")
        if len(left_out) == len(table):
            raise BrainlakeError(
                f'--where "{where}" selects none of the {len(table):,} scans of {measure.name!r}.'
            )
    rows = np.flatnonzero(~table["subject"].isin(left_out))
    return Selection(rows, table.iloc[rows].reset_index(drop=True), left_out)
