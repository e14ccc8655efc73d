"""Finds scans in wide tables: a row per scan and a column per region."""

import fnmatch
import hashlib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from brainlake.errors import FormatError, counted, listed
from brainlake.formats.image import held
from brainlake.formats.text.numbers import is_word
from brainlake.formats.text.tables import Table
from brainlake.ingest.participants.keyed_rows import KeyedRows, key_rows
from brainlake.ingest.participants.summaries import summary_name
from brainlake.ingest.scans import Found, Scan
from brainlake.spaces.regions import RegionSpace
from brainlake.store.identifiers import Entities, entities_of

_COVARIATE = re.compile(r"age|sex|gender|site|scanner|group|diagnosis|visit|column_\d+", re.I)


@dataclass
class _Row:
    entities: Entities
    files: list[Path]
    values: np.ndarray
    filled: np.ndarray


def scans_in_tables(
    read: Sequence[Table],
    id_column: str | None = None,
    session_column: str | None = None,
    columns: Sequence[str] = (),
    na_values: Collection[str] = (),
) -> Found:
    """Make a scan of each row, joining the rows that several tables have for one scan.

    `columns` are names or globs of the regions to keep; by default, all columns of numbers.
    """
    found = Found()
    tables = [(t, key_rows(t, id_column, session_column, na_values, per_scan=True)) for t in read]
    chosen = [_region_columns(table, keyed, columns, na_values, found) for table, keyed in tables]
    space = RegionSpace(tuple(dict.fromkeys(name for names in chosen for name in names)))
    for pattern in columns:
        if not any(_matches(name, pattern) for name in space.names):
            have = listed(tables[0][1].other_columns)
            raise FormatError(f"--columns {pattern} matches no column of regions among: {have}.")

    position = {name: n for n, name in enumerate(space.names)}
    rows: dict[tuple[str, ...], _Row] = {}
    bad: set[str] = set()
    for (table, keyed), names in zip(tables, chosen, strict=True):
        found.notes += keyed.notes
        where = np.array([position[name] for name in names])
        values, reasons = _values(table, keyed, names, na_values)
        for number, entities in keyed.rows.items():
            blank = _Row(entities, [], np.full(space.size, np.nan), np.zeros(space.size, bool))
            row = rows.setdefault(entities.key, blank)
            again = row.filled[where]
            if not np.array_equal(row.values[where][again], values[number][again], equal_nan=True):
                reasons[entities.label] = f"has other values than in {listed(row.files)}"
            row.values[where], row.filled[where] = values[number], True
            row.files.append(table.path)
        for label, reason in (keyed.conflicts | reasons).items():
            found.refuse(entities_of(label), f"{table.path} ({label})", reason)
            bad.add(label.removeprefix("sub-"))

    good = [row for row in rows.values() if row.entities.label.removeprefix("sub-") not in bad]
    if partial_rows := [row.entities.label for row in good if not row.filled.all()]:
        found.notes.append(f"Absent from some tables, so partly NaN: {listed(partial_rows)}.")
    found.scans = [_scan(row, space) for row in good]
    return found


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or fnmatch.fnmatchcase(name, pattern)


def _region_columns(
    table: Table,
    keyed: KeyedRows,
    patterns: Sequence[str],
    na_values: Collection[str],
    found: Found,
) -> list[str]:
    """Return the columns that are regions, and add the table's totals and notes to `found`."""
    names, text, summaries = [], [], {}
    for name in keyed.other_columns:
        summary = None if name in patterns else summary_name(name)
        if patterns and not summary and not any(_matches(name, pattern) for pattern in patterns):
            continue
        values, rows = table.numbers(name, na_values)
        # A number with the wrong decimal mark is a fault, which must not pass for text.
        words = [row for row in rows if is_word(table.columns[name][row])]
        if len(words) > np.isfinite(values).sum() or (_COVARIATE.fullmatch(name) and not patterns):
            text.append(name)
        elif summary:
            summaries[summary] = values
        else:
            names.append(name)
    for row, who in keyed.rows.items() if summaries else ():
        found.summaries.append((who, {name: values[row] for name, values in summaries.items()}))
    if text:
        found.notes.append(
            f"{table.path}: {counted(len(text), 'column')} of text or covariates, not regions: "
            f"{listed(text)}. `brainlake participants` adds those."
        )
    if not names:
        wanted = f" matching {listed(patterns)}" if patterns else ""
        raise FormatError(
            f"{table.path} has no columns of numbers{wanted}. "
            f"Its columns are: {listed(table.columns)}."
        )
    return names


def _values(
    table: Table, keyed: KeyedRows, names: list[str], na_values: Collection[str]
) -> tuple[np.ndarray, dict[str, str]]:
    """Return the columns' numbers, and by scan the reason for rows that hold a word instead."""
    values, reasons = np.empty((len(table.lines), len(names))), {}
    for position, name in enumerate(names):
        values[:, position], words = table.numbers(name, na_values)
        for row in keyed.rows.keys() & words:
            reasons[keyed.rows[row].label] = (
                f"has {table.columns[name][row]!r} for {name} on line {table.lines[row]}. If that "
                "marks a missing value, add it to --na-values"
            )
    return values, reasons


def _scan(row: _Row, space: RegionSpace) -> Scan:
    # Sorted by name, so that reordering a table's columns changes no scan.
    pairs = sorted(zip(space.names, row.values.tolist(), strict=True))
    checksum = hashlib.sha256(repr(pairs).encode()).hexdigest()
    opener = partial(held, space, row.values)
    return Scan(row.entities, tuple(row.files), opener, own_checksum=checksum)
