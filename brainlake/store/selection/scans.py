"""Which scans of a measure an analysis gets, with their covariates."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import pandas as pd

from brainlake.errors import BrainlakeError, counted, listed, warn
from brainlake.spaces.coordinates import SPACES
from brainlake.store.measures.reading import ENTITY_COLUMNS, SERIES_COLUMNS, StoredMeasure
from brainlake.store.participants import coordinate_name, join
from brainlake.store.qc.ratings import failed_scans
from brainlake.store.selection.where import select_rows

_SHOWN = ("subject", *ENTITY_COLUMNS, *SERIES_COLUMNS, "values_checksum")
FAILED = "failed QC"
_INCLUDE_FAILED = ContextVar("include_failed", default=False)


@dataclass(frozen=True)
class Selection:
    """The scans chosen from a measure, and the reason why each of the others was not."""

    rows: np.ndarray
    table: pd.DataFrame  # the chosen scans' entities and covariates
    left_out: dict[str, str]  # the other scans, with reasons
    include_failed: bool


@contextmanager
def including_failed() -> Iterator[None]:
    """Keep failed scans in every measure that is opened meanwhile, as `--include-failed` does."""
    token = _INCLUDE_FAILED.set(True)
    try:
        yield
    finally:
        _INCLUDE_FAILED.reset(token)


def scan_table(measure: StoredMeasure, participants: pd.DataFrame) -> pd.DataFrame:
    """Return the entities and covariates of every stored scan."""
    return with_covariates(measure, join(participants, measure.scans).covariates)


def with_covariates(measure: StoredMeasure, covariates: pd.DataFrame) -> pd.DataFrame:
    """Put covariates beside a measure's table of scans, renaming those whose names are taken."""
    scans = measure.scans[[column for column in _SHOWN if column in measure.scans]]
    # An entity that no scan has gives way to a covariate of its name, such as `task`.
    unused = [c for c in ("task", "run") if c in covariates and not scans[c].any()]
    scans = scans.drop(columns=unused)
    taken = {*scans, *measure.dims, *SPACES[measure.dims[-1]].coordinate_names, measure.name}
    covariates = covariates.rename(columns=lambda column: coordinate_name(column, taken))
    return pd.concat([scans, covariates], axis=1)


def select_scans(
    measure: StoredMeasure,
    participants: pd.DataFrame,
    where: str | None,
    include_failed: bool = False,
) -> Selection:
    """Choose the scans that `where` selects, without those rated as failed unless asked for."""
    if not isinstance(where, str | None):
        raise TypeError(
            f'`where` is text, such as "age > 20", not a {type(where).__name__}. To select with '
            "an array, use data.sel(subject=...) on the opened measure."
        )
    include_failed = include_failed or _INCLUDE_FAILED.get()
    failed = None if include_failed else failed_scans(measure)
    return choose_scans(measure.name, scan_table(measure, participants), where, failed)


def choose_scans(
    name: str, table: pd.DataFrame, where: str | None, failed: list[str] | None
) -> Selection:
    """Choose the rows of a `scan_table` that `where` selects and that are not among `failed`.

    `failed` is None where ratings are to be ignored.
    """
    left_out: dict[str, str] = {}
    if where is not None and where.strip():
        chosen = select_rows(table, where)
        undecided = chosen.isna()
        left_out |= dict.fromkeys(table["subject"][~chosen.fillna(True)], "not selected by --where")
        left_out |= dict.fromkeys(table["subject"][undecided], "lacks a value that --where needs")
        if len(left_out) == len(table):
            raise BrainlakeError(
                f'--where "{where}" selects none of the {len(table):,} scans of {name!r}.'
            )
    include_failed = failed is None
    if failed := [label for label in failed or () if label not in left_out]:
        left_out |= dict.fromkeys(failed, FAILED)
        remedy = "--include-failed (include_failed=True in Python) keeps failed scans."
        if len(left_out) == len(table):
            raise BrainlakeError(f"Every chosen scan of {name!r} {FAILED}. {remedy}")
        scans = counted(len(failed), "scan")
        warn(f"Left out {scans} of {name} that {FAILED}: {listed(failed)}. {remedy}")
    rows = np.flatnonzero(~table["subject"].isin(left_out))
    return Selection(rows, table.iloc[rows].reset_index(drop=True), left_out, include_failed)
