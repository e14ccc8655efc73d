"""Advice for a participants table whose IDs do not meet the store's scans."""

import difflib
import shlex
from collections import Counter
from pathlib import Path

import pandas as pd

from brainlake.formats.text.numbers import is_missing
from brainlake.formats.text.tables import Table
from brainlake.store import layout
from brainlake.store.identifiers import match_keys, participant_key
from brainlake.store.measures.reading import open_measure

_COLUMNS = ["subject", "participant", "session"]
_MOST_NEAR_MISSES = 5


def stored_scans(root: Path) -> pd.DataFrame:
    """Return a row for each scan of each measure."""
    names = [] if layout.is_vacant(root) else layout.members(root, layout.MEASURES)
    scans = [open_measure(root, name).scans[_COLUMNS].assign(measure=name) for name in names]
    return pd.concat(scans, ignore_index=True) if scans else pd.DataFrame(columns=_COLUMNS)


def suggest_id_column(table: Table, rows: pd.DataFrame, scans: pd.DataFrame) -> str | None:
    """Advise another ID column, if no row meets a scan but that column of the table would."""
    ids = set(map(participant_key, scans["participant"]))
    if not ids or match_keys((participant_key(who) for who, _ in rows.index), ids):
        return None
    for name, cells in table.columns.items():
        if 2 * len(ids & set(map(participant_key, cells))) > min(len(ids), len(cells)):
            # A word that stands in many rows for no scan, as ABIDE's no_filename does, is no ID.
            others = Counter(
                c for c in cells if not is_missing(c) and participant_key(c) not in ids
            )
            words = (c for c, count in others.items() if count > 1 and not any(map(str.isdigit, c)))
            flags = shlex.join(["--id-column", name, *(f"--na-values={word}" for word in words)])
            return (
                f"No row of {table.path} meets a scan, but its column {name} holds their IDs. Run "
                f"it again with {flags}."
            )
    return None


def note_near_misses(scans: list[str], rows: list[str]) -> list[str]:
    """Return a note on unmatched scans and rows whose labels are alike, if there are any."""
    misses = [
        f"{label} and {close[0]}"
        for label in scans[:_MOST_NEAR_MISSES]
        if (close := difflib.get_close_matches(label, rows, 1, 0.55))
    ]
    return [f"Alike, but not joined (scan and row): {'; '.join(misses)}."] if misses else []
