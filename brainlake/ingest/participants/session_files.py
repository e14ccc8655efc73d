"""BIDS's `sub-01_sessions.tsv`: a table per participant, whom only its name tells."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from brainlake.formats.text.tables import Table
from brainlake.ingest.participants.keyed_rows import ID_COLUMNS

_NAME = re.compile(r"(sub-[^_]+)_sessions\.tsv")


def with_session_files_joined(tables: Sequence[Table]) -> list[Table]:
    """They become one table, so that each column gets one type."""
    others, joined = [], []
    for table in tables:
        if (match := _NAME.fullmatch(table.path.name)) and not table.find(ID_COLUMNS):
            ids = {ID_COLUMNS[0]: [match[1]] * len(table.lines)}
            joined.append(replace(table, columns=ids | table.columns))
        else:
            others.append(table)
    return others + ([_stacked(joined)] if len(joined) > 1 else joined)


def _stacked(tables: list[Table]) -> Table:
    columns = {
        name: [cell for t in tables for cell in t.columns.get(name, [""] * len(t.lines))]
        for name in dict.fromkeys(name for table in tables for name in table.columns)
    }
    lines = [line for table in tables for line in table.lines]
    notes = tuple(dict.fromkeys(note for table in tables for note in table.notes))
    decimal_comma = any(table.decimal_comma for table in tables)
    return Table(Path("sub-*_sessions.tsv"), columns, lines, decimal_comma, notes)
