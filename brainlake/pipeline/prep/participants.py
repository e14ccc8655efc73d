"""The participants of a BIDS data set, and the options that each has of their own."""

import re
from collections.abc import Sequence
from pathlib import Path

from brainlake.errors import BrainlakeError, FormatError, listed, unknown_name, warn
from brainlake.formats.text.numbers import is_missing
from brainlake.formats.text.tables import read_table
from brainlake.ingest.participants.keyed_rows import key_rows
from brainlake.ingest.scans import chosen_participants
from brainlake.pipeline.prep.apps import as_words
from brainlake.store.identifiers import Entities, match_keys, participant_key

_FOLDER = re.compile(r"sub-[A-Za-z0-9][A-Za-z0-9+]*")
# What word processors and spreadsheets make of -- and of quotes.
_TYPESET = re.compile("(?:^|\\s)[\u2013\u2014\u2212]|[\u2018\u2019\u201c\u201d]|^#[A-Z/0]+[?!]$")


def find_participants(bids: Path) -> list[str]:
    if not bids.is_dir():
        raise BrainlakeError(f"There is no folder {bids}. Give the top of a BIDS data set.")
    names = sorted(path.name for path in bids.glob("sub-*") if path.is_dir())
    if odd := [name for name in names if not _FOLDER.fullmatch(name)]:
        warn(f"Left out, as BIDS labels have only letters and digits: {listed(odd)}.")
    if len(odd) == len(names):
        raise BrainlakeError(f"{bids} has no sub-* folder. Give the top of a BIDS data set.")
    return [name for name in names if name not in odd]


def choose(participants: Sequence[str], labels: Sequence[str]) -> list[str]:
    """Keep the participants that `labels` name, or all if there are no labels."""
    keys = chosen_participants(labels, map(Entities, participants))
    return [name for name in participants if not labels or participant_key(name) in keys]


def read_options(path: Path, participants: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """Read each participant's own app options, from a table of IDs with the column `options`."""
    table = read_table(path)
    column, keyed = table.require("options"), key_rows(table, None, None)
    for text in keyed.notes:
        warn(text)
    keys = [who.key[0] for who in keyed.rows.values()]
    if repeated := [*keyed.conflicts, *{key for key in keys if keys.count(key) > 1}]:
        raise FormatError(f"{path} has several rows for {listed(repeated)}. Keep one for each.")
    folders = {participant_key(name): name for name in participants}
    pairs, found = match_keys(keys, folders), {}
    for row, who in keyed.rows.items():
        cell, place = table.columns[column][row], f"Line {table.lines[row]} of {path}"
        if who.key[0] not in pairs:
            raise FormatError(f"{place}: {unknown_name('participant', who.key[0], folders)}")
        if _TYPESET.search(cell):
            raise FormatError(
                f"{place} has {cell!r}, which an editor seems to have changed. Use plain - and "
                "quotes, in a column that is formatted as text."
            )
        # As typed, or pasted from a page: no-break spaces part words too.
        words = () if is_missing(cell) else as_words(cell.replace("\xa0", " "), place)
        if words and not words[0].startswith("-"):
            raise FormatError(f"{place} has {cell!r}, but options start with a -.")
        found[folders[pairs[who.key[0]]]] = words
    return found
