"""Which participant and session each row of a table belongs to."""

from dataclasses import dataclass

from brainlake.errors import FormatError, counted, listed
from brainlake.formats.numbers import is_missing, to_number
from brainlake.formats.tables import Table
from brainlake.store.identifiers import Entities

ID_COLUMNS = ("participant_id", "participant", "subject_id", "sub_id", "subject", "subj", "id")
SESSION_COLUMNS = ("session_id", "session")


@dataclass(frozen=True)
class KeyedRows:
    id_column: str
    other_columns: list[str]
    rows: dict[int, Entities]  # by row of the table; repeats are left out
    conflicts: dict[str, str]  # reasons, by the label of rows that disagree
    notes: list[str]


def key_rows(table: Table, id_column: str | None, session_column: str | None) -> KeyedRows:
    ids = table.require(id_column) if id_column else _find_id_column(table)
    sessions = table.require(session_column) if session_column else table.find(SESSION_COLUMNS)
    others = [column for column in table.columns if column not in (ids, sessions)]
    notes = [f"{table.path}: {note}" for note in table.notes]

    by_key: dict[tuple[str, ...], list[int]] = {}
    entities, unnamed = {}, []
    for row, participant in enumerate(table.columns[ids]):
        session = table.columns[sessions][row] if sessions else ""
        if is_missing(participant):
            unnamed.append(table.lines[row])
            continue
        entities[row] = Entities(participant, "" if is_missing(session) else session)
        by_key.setdefault(entities[row].key, []).append(row)
    if unnamed:
        rows = counted(len(unnamed), "row")
        notes.append(f"{table.path}: left out {rows} without an ID (line {listed(unnamed)}).")

    kept, conflicts = {}, {}
    for first, *repeats in by_key.values():
        differing = [
            column
            for column in (others if repeats else ())
            if any(table.columns[column][row] != table.columns[column][first] for row in repeats)
        ]
        if differing:
            lines = listed((table.lines[row] for row in (first, *repeats)), 4)
            conflicts[entities[first].label] = (
                f"has rows that differ in {listed(differing, 3)} (lines {lines}). If they are "
                "visits, name their column with --session-column"
            )
        else:
            kept[first] = entities[first]
    return KeyedRows(ids, others, kept, conflicts, notes)


def _find_id_column(table: Table) -> str:
    if found := table.find(ID_COLUMNS):
        return found
    # FreeSurfer's tables, R and pandas put IDs first, under any heading or none.
    first, values = next(iter(table.columns.items()))
    distinct = 2 * len(set(values)) > len(values) or table.find(SESSION_COLUMNS)
    if distinct and any(
        to_number(v, table.decimal_comma) is None and not is_missing(v) for v in values
    ):
        return first
    if first.startswith(("lh.", "rh.", "Measure:")):
        return first
    raise FormatError(
        f"{table.path} has no column called participant_id, and rows are never matched by their "
        f"order. Name the column of IDs with --id-column. Its columns are: {listed(table.columns)}."
    )
