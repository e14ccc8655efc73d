"""Tells which participant and session each row of a table belongs to.

That is said by its columns of IDs or, in BIDS's `sub-*_sessions.tsv`, by the file's name.
"""

import re
import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from brainlake.errors import FormatError, counted, listed
from brainlake.formats.text.numbers import is_missing, to_number
from brainlake.formats.text.tables import Table
from brainlake.store.identifiers import Entities, entities_of, participant_key

ID_COLUMNS = ("participant_id", "participant", "subject_id", "sub_id", "subject", "subj", "id")
_SESSION_COLUMNS = ("session_id", "session")
_SESSIONS_FILE = re.compile(r"(sub-[^_]+)_sessions\.tsv")
_FOOTER = re.compile(r"((grand )?totals?|sum|mean|average|median|std|stdev|count):?", re.IGNORECASE)


@dataclass(frozen=True)
class KeyedRows:
    """The rows of a table with their entities, one row for each."""

    id_column: str
    other_columns: list[str]
    rows: dict[int, Entities]  # by row of the table; repeats are left out
    conflicts: dict[str, str]  # reasons, by the label of rows that disagree
    notes: list[str]


def key_rows(
    table: Table,
    id_column: str | None,
    session_column: str | None,
    na_values: Collection[str] = (),
    per_scan: bool = False,
) -> KeyedRows:
    """Give each row its entities, drop exact repeats, and report repeats that disagree.

    With `per_scan`, a task and a run tell rows apart too, and are no values.
    """
    ids, keys, entities, notes = row_entities(table, id_column, session_column, na_values, per_scan)
    others = [column for column in table.columns if column not in keys]
    by_key: dict[tuple[str, ...], list[int]] = {}
    for row, who in entities.items():
        by_key.setdefault(who.key, []).append(row)

    def meaning(column: str, row: int) -> str | float | None:
        cell = table.columns[column][row]
        number = to_number(cell, table.decimal_comma)
        return None if is_missing(cell, na_values) else cell if number is None else number

    kept, conflicts = {}, {}
    for first, *repeats in by_key.values():
        differing = [
            column
            for column in (others if repeats else ())
            if any(meaning(column, row) != meaning(column, first) for row in repeats)
        ]
        if differing:
            lines = listed((table.lines[row] for row in (first, *repeats)), 4)
            cell = shlex.quote(table.columns[ids][first])
            conflicts[entities[first].label] = (
                f"has rows that differ in {listed(differing, 3)} (lines {lines}). If they are "
                "visits, name their column with --session-column. If this is no one's ID, add "
                f"--na-values={cell}"
            )
        else:
            kept[first] = entities[first]
    return KeyedRows(ids, others, kept, conflicts, notes)


def row_entities(
    table: Table,
    id_column: str | None,
    session_column: str | None,
    na_values: Collection[str] = (),
    per_scan: bool = False,
) -> tuple[str, list[str], dict[int, Entities], list[str]]:
    """Return the ID column, all columns that identify a row, the entities by row, and notes.

    Rows without an ID, and closing rows such as a total, are left out.
    """
    ids = table.require(id_column) if id_column else _find_id_column(table)
    found = {
        "ses": table.require(session_column) if session_column else table.find(_SESSION_COLUMNS)
    }
    found |= {key: table.find([key]) for key in ("task", "run") if per_scan}
    keys = {key: column for key, column in found.items() if column}
    notes = [f"{table.path}: {note}" for note in table.notes]

    labels = list(table.columns[ids])
    while labels and _FOOTER.fullmatch(labels[-1]):
        notes.append(f"{table.path}: left out the closing row {labels.pop()!r}.")
    entities, unnamed = {}, []
    for row, label in enumerate(labels):
        # A spreadsheet's formula leaves `sub-` below the last ID.
        if is_missing(label, na_values) or not participant_key(label):
            unnamed.append(table.lines[row])
            continue
        cells = {key: table.columns[column][row] for key, column in keys.items()}
        who = entities_of(label, **{key: c for key, c in cells.items() if not is_missing(c)})
        entities[row] = who if per_scan else Entities(who.participant, who.session)
    if unnamed:
        rows = counted(len(unnamed), "row")
        notes.append(f"{table.path}: left out {rows} without an ID (line {listed(unnamed)}).")
    return ids, [ids, *keys.values()], entities, notes


def join_session_files(tables: Sequence[Table]) -> list[Table]:
    """Stack the `sub-*_sessions.tsv` files among the tables, taking IDs from their names.

    They become one table, so that each column gets one type.
    """
    others, joined = [], []
    for table in tables:
        if (match := _SESSIONS_FILE.fullmatch(table.path.name)) and not table.find(ID_COLUMNS):
            ids = {ID_COLUMNS[0]: [match[1]] * len(table.lines)}
            joined.append(replace(table, columns=ids | table.columns))
        else:
            others.append(table)
    return others + ([_stacked(joined)] if len(joined) > 1 else joined)


def _find_id_column(table: Table) -> str:
    if found := table.find(ID_COLUMNS):
        return found
    # FreeSurfer's tables, R and pandas put IDs first, under any heading or none.
    first, values = next(iter(table.columns.items()))
    sessions = table.find(_SESSION_COLUMNS)
    distinct = 2 * len(set(values)) > len(values) or sessions
    texts = (to_number(v, table.decimal_comma) is None and not is_missing(v) for v in values)
    if distinct and any(texts) and first != sessions:
        return first
    if first.startswith(("lh.", "rh.", "Measure:")):
        return first
    raise FormatError(
        f"{table.path} has no column called participant_id, and rows are never matched by their "
        f"order. Name the column of IDs with --id-column. Its columns are: {listed(table.columns)}."
    )


def _stacked(tables: list[Table]) -> Table:
    columns = {
        name: [cell for t in tables for cell in t.columns.get(name, [""] * len(t.lines))]
        for name in dict.fromkeys(name for table in tables for name in table.columns)
    }
    lines = [line for table in tables for line in table.lines]
    notes = tuple(dict.fromkeys(note for table in tables for note in table.notes))
    decimal_comma = any(table.decimal_comma for table in tables)
    return Table(Path("sub-*_sessions.tsv"), columns, lines, decimal_comma, notes)
