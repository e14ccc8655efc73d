"""Brings participants tables into a store, and tells how their IDs met its scans."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from brainlake.errors import BrainlakeError, DamagedStoreError, counted, listed
from brainlake.formats.paths import PathLike, Paths, as_paths
from brainlake.formats.text.tables import Table, read_table
from brainlake.ingest.participants.columns import (
    as_text,
    note_missing_codes,
    parse_column,
    table_of,
)
from brainlake.ingest.participants.keyed_rows import join_session_files, key_rows
from brainlake.ingest.participants.matching import note_near_misses, stored_scans, suggest_id_column
from brainlake.ingest.report import odd_files_error
from brainlake.ingest.scans import Texts, as_texts
from brainlake.store import layout
from brainlake.store.disk.commit import drafting, expect_write
from brainlake.store.identifiers import Entities, match_keys, participant_key
from brainlake.store.participants import (
    KEYS,
    empty_table,
    join,
    publish_participants,
    read_participants,
)


@dataclass
class ParticipantsReport:
    """What `add_participants` stored, and how the rows met the store's scans."""

    participants: int = 0
    columns: list[str] = field(default_factory=list)  # those just given come first
    scans: int = 0
    scans_without_row: list[str] = field(default_factory=list)
    rows_without_scan: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def add_participants(
    store: PathLike,
    tables: Paths | pd.DataFrame,
    *,
    id_column: str | None = None,
    session_column: str | None = None,
    na_values: Texts = (),
    encoding: str | None = None,
    skip_bad: bool = False,
    overwrite: bool = False,
) -> ParticipantsReport:
    """Add covariates to a store, creating it if need be. Rows are joined to scans by ID.

    ``tables`` are files, or one DataFrame with the IDs in a column or in its index.
    Their values replace stored ones of the same participant and column, and all
    others stay. With ``overwrite`` the stored table is discarded first. The options are those of
    ``brainlake participants``.
    """
    root, report = layout.as_root(store), ParticipantsReport()
    na_values = as_texts(na_values)
    expect_write(root, layout.PARTICIPANTS)
    if isinstance(tables, pd.DataFrame):
        read = [table_of(tables)]
    else:
        read = join_session_files([read_table(path, encoding) for path in as_paths(tables)])
    frames = [covariates_in(table, id_column, session_column, na_values, report) for table in read]
    scans = stored_scans(root)
    for one, frame in zip(read, frames, strict=True):
        if hint := suggest_id_column(one, frame, scans):
            if not id_column:
                raise BrainlakeError(f"{hint} Nothing was written.")
            report.notes.append(hint)
    if report.skipped and not skip_bad:
        raise odd_files_error(report.skipped)

    given = empty_table()
    for one, frame in zip(read, frames, strict=True):
        given, changed = merge_tables(given, frame, blanks_erase=False)
        if changed:
            raise BrainlakeError(
                f"{one.path} contradicts an earlier table in: {listed(changed)}. Nothing was "
                "written."
            )
    if not len(given):
        paths = listed(one.path for one in read)
        raise BrainlakeError(f"{paths} holds no usable row. Nothing was written.")
    table = _store_covariates(root, given, report.notes, overwrite)
    report.notes += note_missing_codes(given)
    report.participants = table.index.get_level_values("participant").nunique()
    report.columns = list(dict.fromkeys([*given.columns, *table.columns]))
    _note_unmatched(scans, table, given, report)
    return report


def covariates_in(
    table: Table,
    id_column: str | None,
    session_column: str | None,
    na_values: Collection[str],
    report: ParticipantsReport,
) -> pd.DataFrame:
    """Return a table's typed columns, indexed by participant and session.

    Notes, and the rows that are skipped, go into `report`.
    """
    keyed = key_rows(table, id_column, session_column, na_values)
    report.notes += keyed.notes
    report.skipped |= {f"{table.path} ({label})": why for label, why in keyed.conflicts.items()}
    keys = [[getattr(entities, key) for entities in keyed.rows.values()] for key in KEYS]
    index = pd.MultiIndex.from_arrays(keys, names=KEYS)
    columns = {}
    for name in keyed.other_columns:
        values = parse_column(table, name, list(keyed.rows), na_values, report.notes)
        columns[f"{name}_column" if name in KEYS else name] = pd.Series(values, index, values.dtype)
    return pd.DataFrame(columns, index)


def respell_like(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Return `new`, with the IDs and sessions that `old` also has spelled as they are there."""
    spelling = {participant_key(participant): participant for participant, _ in old.index}
    pairs = match_keys((participant_key(participant) for participant, _ in new.index), spelling)
    spelling |= {key: spelling[match] for key, match in pairs.items()}
    participants = [spelling.setdefault(participant_key(p), p) for p, _ in new.index]
    given = new.index.get_level_values("session")
    visits = match_keys(given, old.index.get_level_values("session"))
    sessions = [visits.get(session, session) for session in given]
    return new.set_axis(pd.MultiIndex.from_arrays([participants, sessions], names=KEYS))


def merge_tables(
    old: pd.DataFrame, new: pd.DataFrame, blanks_erase: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Lay `new` over `old` by ID, and list the known values that this changed.

    With `blanks_erase`, a missing value in `new` replaces a known one too.
    """
    new = respell_like(old, new)
    index = old.index.append(new.index.difference(old.index, sort=False)).set_names(KEYS)
    columns, changed = {name: old[name].reindex(index) for name in old}, []
    for name in new:
        after = new[name].reindex(index)
        if name in columns:
            before = columns[name]
            keep = ~index.isin(new.index) if blanks_erase else after.isna().to_numpy()
            if before.dtype != after.dtype:
                before = as_text(before)
            compared = after if before.dtype == after.dtype else as_text(after)
            differs = before.notna() & (before != compared) & ~keep
            changed += [f"{name} of {Entities(*key).label}" for key in index[differs]]
            if before[keep].notna().any():
                after = compared.where(~keep, before)
        columns[name] = after
    return pd.DataFrame(columns, index), changed


def _store_covariates(
    root: Path, given: pd.DataFrame, notes: list[str], overwrite: bool = False
) -> pd.DataFrame:
    """Merge a table, indexed by participant and session, into the stored one."""
    with drafting(root, layout.PARTICIPANTS) as draft:
        stored = empty_table() if overwrite else read_participants(root)
        if overwrite:
            notes += _discarded(root, given)
        table, changed = merge_tables(stored, given, blanks_erase=True)
        if changed:
            notes.append(f"Replaced {counted(len(changed), 'stored value')}: {listed(changed, 5)}.")
        if overruled := _overruled(table, respell_like(stored, given)):
            notes.append(
                f"Sessions keep their own values, which go before these: {listed(overruled, 5)}. "
                "To change those, give a table with a session column, or use --overwrite."
            )
        if overwrite or not table.equals(stored):
            publish_participants(draft, table)
    return table


def _discarded(root: Path, given: pd.DataFrame) -> list[str]:
    """Return a note on the stored columns that overwriting with `given` loses."""
    # Overwriting may be meant to mend the stored table.
    with suppress(DamagedStoreError):
        if lost := [name for name in read_participants(root) if name not in given]:
            return [
                f"Discarded the stored columns {listed(lost, 20)}. Ingesting again brings back "
                "those that came with scans."
            ]
    return []


def _overruled(table: pd.DataFrame, given: pd.DataFrame) -> list[str]:
    """List the values given for whole participants that a row of their sessions contradicts."""
    by_session = table.index.get_level_values("session") != ""
    if not by_session.any():
        return []
    general = table[~by_session & table.index.isin(given.index)].droplevel("session")
    own = table[by_session].droplevel("session")[list(given.columns)]
    theirs = general.reindex(own.index)[list(given.columns)]
    differing = own.notna() & theirs.notna() & (own != theirs)
    found = (f"{name} of {who}" for name in differing for who in own.index[differing[name]])
    return list(dict.fromkeys(found))


def _note_unmatched(
    scans: pd.DataFrame, table: pd.DataFrame, given: pd.DataFrame, report: ParticipantsReport
) -> None:
    if scans.empty:
        return
    # A row that holds only other columns, such as a scan's own eTIV, is no row of these tables.
    filled = table[list(given.columns)].notna().any(axis=1).to_numpy()
    table = table[filled | table.index.isin(respell_like(table, given).index)]
    joins = [(own, join(table[[]], own)) for _, own in scans.groupby("measure", sort=False)]
    labels = (label for own, joined in joins for label in own["subject"][~joined.matched])
    report.scans, report.scans_without_row = scans["subject"].nunique(), list(dict.fromkeys(labels))
    used = np.any([joined.used for _, joined in joins], axis=0)
    report.rows_without_scan = [Entities(*key).label for key in table.index[~used]]
    report.notes += note_near_misses(report.scans_without_row, report.rows_without_scan)
    if len(report.scans_without_row) == report.scans:
        report.notes.append(
            "No row matches any scan. The rows were kept, for scans that are ingested later. If "
            "this was the wrong table, load the right one with --overwrite."
        )
