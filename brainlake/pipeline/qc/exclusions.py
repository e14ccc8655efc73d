"""The exclusion list in the columns of the BrainSuite Dashboard."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from brainlake.errors import FormatError, counted, listed
from brainlake.formats.text.numbers import to_number
from brainlake.formats.text.tables import read_table, write_table
from brainlake.ingest.participants.keyed_rows import ID_COLUMNS
from brainlake.pipeline.qc.rating import find_participants
from brainlake.store import layout
from brainlake.store.identifiers import Entities
from brainlake.store.measures.reading import open_measure
from brainlake.store.qc.ratings import Rating, add_ratings, read_ratings, standing_ratings, verdicts

COLUMNS = ("participant_id", "Exclude", "Note")
FILE_NAME = "BrainSuiteQCExcludeList.tsv"
MAX_BYTES = 10 * 2**20
_WORDS = {"true": 1, "yes": 1, "false": 0, "no": 0}
_DASHBOARD_ROW = re.compile(r'([^\t"]+)\t([01])\t"(.*)"')


@dataclass(frozen=True)
class Imported:
    """What an exclusion list changed: who failed, who passed, and the IDs that have no scans."""

    failed: list[str]
    passed: list[str]
    unknown: list[str]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        text = f"Imported {len(self.failed):,} failed and {len(self.passed):,} passed."
        if self.unknown:
            text += (
                f" No scans belong to {counted(len(self.unknown), 'ID')}: {listed(self.unknown)}."
            )
        return " ".join([text, *self.notes])


def export_exclusions(root: Path, path: Path) -> tuple[int, int]:
    """Write a row per participant or session, excluded if any of its scans is.

    Return the number of rows, and how many of them are excluded.
    """
    rated: dict[str, list[Rating]] = {}
    for name in layout.members(root, layout.MEASURES):
        measure = open_measure(root, name)
        held = verdicts(measure)
        for label, *who in measure.scans[["subject", "participant", "session"]].to_numpy():
            rated.setdefault(Entities(*who).label, []).extend(held.get(label, ()))
    rows = [
        (
            label,
            int(any(rating.verdict == "fail" for rating in ratings)),
            "; ".join(dict.fromkeys(rating.note for rating in ratings if rating.note)),
        )
        for label, ratings in sorted(rated.items())
    ]
    write_table(path, COLUMNS, rows)
    return len(rows), sum(row[1] for row in rows)


def import_exclusions(root: Path, path: Path, rater: str) -> Imported:
    """Turn an exclusion list into ratings by `rater`.

    1 fails all of a participant's scans. 0 is the Dashboard's default rather than a verdict, so it
    passes them only if it has a note or takes back this rater's earlier 1.
    """
    rows, notes = read_exclusions(path)
    targets = find_participants(root, list(rows), strict=False)
    if not targets:
        raise FormatError(f"None of the IDs in {path.name} has scans here: {listed(rows, 5)}.")
    earlier: dict[str, list[Rating]] = {}
    for rating in read_ratings(root):
        if not rating.measure:
            earlier.setdefault(rating.subject, []).append(rating)
    ratings: dict[str, Rating] = {}
    decided: dict[str, bool] = {}
    for name, target in targets.items():
        exclude, note = rows[name]
        if decided.setdefault(target.subject, exclude) != exclude:
            raise FormatError(f"{path.name} both keeps and excludes {target.subject}.")
        own = [r for r in standing_ratings(earlier.get(target.subject, ())) if r.rater == rater]
        if exclude or note or (own and own[0].verdict == "fail"):
            verdict = "fail" if exclude else "pass"
            ratings[target.subject] = replace(target, verdict=verdict, rater=rater, note=note)
    add_ratings(root, list(ratings.values()))
    failed, passed = ([s for s, r in ratings.items() if r.verdict == v] for v in ("fail", "pass"))
    return Imported(failed, passed, [name for name in rows if name not in targets], notes)


def read_exclusions(path: Path) -> tuple[dict[str, tuple[bool, str]], tuple[str, ...]]:
    """Read whether to exclude each ID, with its note; and remarks on how the file was read."""
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise FormatError(f"{path.name} is past the limit for this list, {MAX_BYTES >> 20} MiB.")
    notes: tuple[str, ...] = ()
    if not (cells := _dashboard_cells(path)):
        table = read_table(path)
        ids = table.columns[table.find(ID_COLUMNS) or table.require(COLUMNS[0])]
        flags = table.columns[table.require(COLUMNS[1])]
        column = table.find(["Note", "Notes"])
        remarks = table.columns[column] if column else [""] * len(ids)
        cells = list(zip(ids, flags, remarks, strict=True))
        notes = table.notes
    rows: dict[str, tuple[bool, str]] = {}
    for name, flag, note in cells:
        number = _WORDS.get(flag.casefold(), to_number(flag.replace(",", ".")))
        if not name or number not in (0, 1):
            raise FormatError(
                f"{path.name} has the ID {name!r} with Exclude {flag!r}. Every row needs an ID, "
                "and 0 or 1. Nothing was imported."
            )
        # The apostrophe is what kept a spreadsheet from taking the note for a formula.
        row = number == 1, "" if note == "n/a" else re.sub(r"^'(?=[=+@-])", "", note)
        if rows.setdefault(name, row)[0] != row[0]:
            raise FormatError(f"{path.name} both keeps and excludes {name}.")
    return rows, notes


def _dashboard_cells(path: Path) -> list[tuple[str, str, str]]:
    """Read a file as the Dashboard itself writes it, or return no rows if it is not one.

    The Dashboard quotes every note but escapes no quote in it, which no CSV reader survives.
    """
    try:
        header, *lines = path.read_text("utf-8-sig").strip().split("\n")
    except (OSError, UnicodeDecodeError):
        return []
    matches = [_DASHBOARD_ROW.fullmatch(line) for line in lines]
    if header.split() != list(COLUMNS) or not all(matches):
        return []

    def unescaped(note: str) -> str:
        return note if '"' in note.replace('""', "") else note.replace('""', '"')

    return [(m[1].strip(), m[2], unescaped(m[3]).strip()) for m in matches if m]
