"""Rating scans by their names."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from brainlake.errors import BrainlakeError, unknown_name
from brainlake.formats.paths import PathLike
from brainlake.pipeline.study import Study
from brainlake.store import layout
from brainlake.store.identifiers import Entities, match_keys, participant_key
from brainlake.store.measures.reading import StoredMeasure, open_measure
from brainlake.store.qc.ratings import MAX_NOTE, RULES_RATER, Rating, add_ratings, default_rater


def rating_of_scan(measure: StoredMeasure, row: int, verdict: str, rater: str, note: str) -> Rating:
    """Make a rating of the scan in one row of a measure, tied to its present values."""
    scan = measure.scans.iloc[row]
    who = scan["subject"], scan["participant"], scan["session"]
    return Rating(*who, measure.name, verdict, rater, note, scan["values_checksum"])


def rating_of_participant(participant: str, session: str = "") -> Rating:
    """Make a rating of a participant or one of their sessions, still without a verdict."""
    return Rating(Entities(participant, session).label, participant, session, "", "", "")


def find_participants(root: Path, names: Sequence[str], strict: bool = True) -> dict[str, Rating]:
    """Match IDs, alone or with a session, to those of the stored scans.

    Each gets a rating without a verdict. An unknown ID is refused if `strict`, and else skipped.
    """
    known = {}
    for name in layout.members(root, layout.MEASURES):
        scans = open_measure(root, name).scans
        for participant, session in scans[["participant", "session"]].to_numpy():
            for target in (rating_of_participant(participant, s) for s in ("", session)):
                known[participant_key(target.subject)] = target
    pairs = match_keys(map(participant_key, names), known)
    if strict and (unknown := [name for name in names if participant_key(name) not in pairs]):
        labels = sorted(target.subject for target in known.values())
        raise BrainlakeError(unknown_name("participant or session with scans", unknown[0], labels))
    return {name: known[pairs[key]] for name in names if (key := participant_key(name)) in pairs}


def rate(
    store: PathLike,
    subjects: str | Sequence[str],
    verdict: str,
    *,
    measure: str | None = None,
    note: str = "",
    rater: str | None = None,
) -> None:
    """Rate scans. The ``verdict`` is "pass", "fail", "unsure", or "cleared" for none.

    "cleared" sets aside all earlier ratings. The ``note`` gives the reason, and the ``rater`` is
    by default your user name.

    With ``measure``, ``subjects`` names its scans or their participants, and the rating also
    holds for measures derived from it. Without, it names participants (``sub-01``) or sessions
    (``sub-01_ses-2``), and holds for all their scans. Failed scans leave later analyses.
    """
    root = Study(store).path
    names = [subjects] if isinstance(subjects, str) else [str(name) for name in subjects]
    add_ratings(root, ratings_by_name(root, names, verdict, measure, note, rater))


def ratings_by_name(
    root: Path, names: list[str], verdict: str, measure: str | None, note: str, rater: str | None
) -> list[Rating]:
    """Make the ratings that `rate` would store, without storing them."""
    rater = default_rater() if rater is None else rater
    if measure is not None:
        stored = open_measure(root, measure)
        return [
            rating_of_scan(stored, row, verdict, rater, note) for row in _rows_of(stored, names)
        ]
    try:
        found = find_participants(root, names)
    except BrainlakeError as error:
        raise BrainlakeError(
            f"{error} So nothing was rated. To rate a single run, name its measure too."
        ) from None
    return [
        replace(r, verdict=verdict, rater=rater, note=note) for r in dict.fromkeys(found.values())
    ]


def _rows_of(measure: StoredMeasure, names: list[str]) -> list[int]:
    rows = defaultdict(list)
    for row, scan in enumerate(measure.scans[["subject", "participant", "session"]].to_numpy()):
        for name in {scan[0], scan[1], Entities(*scan[1:]).label}:
            rows[participant_key(name)].append(row)
    pairs = match_keys(map(participant_key, names), rows)
    for name in names:
        if participant_key(name) not in pairs:
            kind = f"scan of {measure.name} called"
            raise BrainlakeError(unknown_name(kind, name, measure.scans["subject"]))
    return sorted({row for name in names for row in rows[pairs[participant_key(name)]]})


def fail_flagged(root: Path, table: pd.DataFrame) -> int:
    """Fail the flagged scans of a `qc` table that nobody has rated, and count them."""
    ratings = []
    for name, scans in table[(table["flags"] != "") & (table["verdict"] == "")].groupby("measure"):
        measure = open_measure(root, str(name))
        rows = pd.Index(measure.scans["subject"]).get_indexer(pd.Index(scans["subject"]))
        for row, flags in zip(rows, scans["flags"], strict=True):
            ratings.append(rating_of_scan(measure, row, "fail", RULES_RATER, flags[:MAX_NOTE]))
    add_ratings(root, ratings)
    return len(ratings)
