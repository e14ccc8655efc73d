"""The participants table, and its join to scans by ID.

In memory it is a DataFrame indexed by (participant, session). A row whose session is ""
holds what is true of the participant at every session. Columns are float or text.
"""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.store import layout
from brainlake.store.disk.commit import Draft
from brainlake.store.disk.groups import Group, publish_dataset, read_group
from brainlake.store.identifiers import match_keys, participant_key

KEYS = ("participant", "session")


def empty_table() -> pd.DataFrame:
    return pd.DataFrame(index=pd.MultiIndex.from_arrays([[], []], names=KEYS))


def read_participants(root: Path) -> pd.DataFrame:
    """Read the participants table, which is empty if the store has none."""
    if not layout.has_group(root, layout.PARTICIPANTS):
        return empty_table()
    stored, attrs = read_group(root, layout.PARTICIPANTS, Group.plain)
    index = pd.MultiIndex.from_arrays([stored[key] for key in KEYS], names=KEYS)
    columns = {}
    for name in attrs["columns"]:
        values = stored[name]
        values = np.where(values == "", np.nan, values) if values.dtype == object else values
        columns[name] = pd.Series(values, index, dtype=values.dtype)
    return pd.DataFrame(columns, index)


def publish_participants(draft: Draft, table: pd.DataFrame) -> None:
    """Publish `table` as the whole participants table."""

    def stored(column: pd.Series) -> np.ndarray:
        if pd.api.types.is_float_dtype(column):
            return column.to_numpy(np.float64)
        return np.where(column.isna(), "", column.to_numpy(object))

    variables = {name: ("participant", stored(table[name])) for name in table}
    keys = {
        key: ("participant", table.index.get_level_values(key).to_numpy(object)) for key in KEYS
    }
    publish_dataset(draft, xr.Dataset(variables, keys, {"columns": list(table.columns)}))


@dataclass(frozen=True)
class Join:
    """The outcome of joining the participants table to some scans."""

    covariates: pd.DataFrame  # one row per scan
    matched: np.ndarray  # whether each scan found a row
    used: np.ndarray  # whether each row of the table found a scan


def join(table: pd.DataFrame, scans: pd.DataFrame) -> Join:
    """Give each scan its session's values, and its participant's where those are missing."""
    rows: dict[str, dict[str, int]] = {}
    for row, (participant, session) in enumerate(table.index):
        rows.setdefault(participant_key(participant), {})[session] = row
    keys = [participant_key(participant) for participant in scans["participant"]]
    participants = match_keys(keys, rows)
    sessions = match_keys(set(scans["session"]), set(table.index.get_level_values("session")))

    general, specific = np.full((2, len(scans)), -1)
    unsure: dict[int, list[int]] = {}
    for scan, (key, session) in enumerate(zip(keys, scans["session"], strict=True)):
        own = rows[participants[key]] if key in participants else {}
        general[scan] = own.get("", -1)
        if session:
            specific[scan] = own.get(sessions.get(session, session), -1)
        elif visits := [row for name, row in own.items() if name]:
            unsure[scan] = visits

    columns = {}
    for name in table:
        dtype = np.float64 if pd.api.types.is_float_dtype(table[name]) else object
        # Row -1 is the missing value appended here.
        values = np.append(table[name].to_numpy(dtype), np.nan)
        joined = np.where(pd.isna(values[specific]), values[general], values[specific])
        # A scan without a session takes what all of its participant's sessions agree on.
        for scan, visits in unsure.items():
            if pd.isna(joined[scan]) and len(set(values[visits])) == 1:
                joined[scan] = values[visits[0]]
        columns[name] = pd.Series(joined, dtype=values.dtype)
    matched = (general >= 0) | (specific >= 0) | np.isin(np.arange(len(scans)), list(unsure))
    found = [*general, *specific, *(row for visits in unsure.values() for row in visits)]
    covariates = pd.DataFrame(columns, index=pd.RangeIndex(len(scans)))
    return Join(covariates, matched, np.isin(np.arange(len(table)), found))


def coordinate_name(column: str, taken: Collection[object]) -> str:
    """Return a covariate's name beside a measure, whose own coordinates keep theirs."""
    return f"participant_{column}" if column in taken else column
