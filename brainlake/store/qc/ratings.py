"""QC ratings: a log that only grows, and the verdicts that stand at its end."""

import getpass
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from brainlake.errors import BrainlakeError, listed
from brainlake.store import layout
from brainlake.store.disk.commit import drafting, version_of
from brainlake.store.disk.groups import Group, publish_dataset, read_group
from brainlake.store.identifiers import participant_key
from brainlake.store.measures.reading import StoredMeasure, ancestry

RATINGS = "qc/ratings"
# Worst first: where raters differ, the earliest of these holds.
VERDICTS = ("fail", "unsure", "pass")
CLEARED = "cleared"
# Stands in for a person when flags are turned into ratings, and gives way to any person.
RULES_RATER = "rules"
MAX_NOTE, MAX_RATER = 2000, 100


@dataclass(frozen=True)
class Rating:
    """One rater's verdict on one scan of `measure`.

    Without a measure, it holds for every scan of a participant or session.
    """

    subject: str
    participant: str
    session: str
    measure: str
    verdict: str
    rater: str
    note: str = ""
    # The checksum of the scan's values as the rater saw them.
    values_checksum: str = ""
    time: str = ""


_COLUMNS = tuple(field.name for field in fields(Rating))


def default_rater() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "unnamed"


def read_ratings(root: Path) -> tuple[Rating, ...]:
    """Read every rating ever given, oldest first."""
    version = version_of(root, RATINGS)
    return _ratings_at(root, version) if version else ()


@lru_cache(maxsize=2)
def _ratings_at(root: Path, version: tuple[int, int]) -> tuple[Rating, ...]:
    """Read the log once per version, which serves only as the key of the cache."""
    return _read(root)


def _read(root: Path) -> tuple[Rating, ...]:
    def read(group: Group) -> tuple[Rating, ...]:
        return tuple(map(Rating, *(group.read(column) for column in _COLUMNS)))

    return read_group(root, RATINGS, read) if layout.has_group(root, RATINGS) else ()


def add_ratings(root: Path, ratings: Sequence[Rating]) -> None:
    """Check ratings, and append them to the log with the present time.

    The log has its own lock, so that no rater or running job loses anything.
    """
    checked = [_checked(rating) for rating in ratings]
    if not checked:
        return
    with drafting(root, RATINGS) as draft:
        now = datetime.now(UTC).isoformat("T", "seconds")
        log = [*_read(root), *(replace(rating, time=now) for rating in checked)]
        columns = {
            column: ("rating", np.array([getattr(rating, column) for rating in log], object))
            for column in _COLUMNS
        }
        publish_dataset(draft, xr.Dataset(columns))


def _checked(rating: Rating) -> Rating:
    rater, note = _one_line(rating.rater), _one_line(rating.note)
    if rating.verdict not in (*VERDICTS, CLEARED):
        raise BrainlakeError(
            f"{rating.verdict!r} is no verdict. Choose from: {listed([*VERDICTS, CLEARED])}."
        )
    if not rater:
        raise BrainlakeError("A rating needs the rater's name.")
    if len(rater) > MAX_RATER or len(note) > MAX_NOTE:
        raise BrainlakeError(
            f"The rating of {rating.subject} is too long: a name has up to {MAX_RATER} "
            f"characters, and a note up to {MAX_NOTE:,}."
        )
    return replace(rating, rater=rater, note=note)


def _one_line(text: str) -> str:
    return " ".join(text.replace("\0", " ").encode(errors="replace").decode().split())


def rating_histories(measure: StoredMeasure) -> dict[str, list[Rating]]:
    """Return for each rated scan the ratings of it or of what it was derived from, oldest first."""
    log = read_ratings(measure.root)
    if not log:
        return {}
    names, scans = ancestry(measure.root, measure.name), measure.scans
    labels = set(scans["subject"].tolist())
    people: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for label, participant, session in scans[["subject", "participant", "session"]].to_numpy():
        people[participant_key(participant)].append((label, session))
    found: dict[str, list[Rating]] = defaultdict(list)
    for rating in log:
        if not rating.measure:
            for label, session in people.get(participant_key(rating.participant), ()):
                if rating.session in ("", session):
                    found[label].append(rating)
        elif rating.measure in names and rating.subject in labels:
            found[rating.subject].append(rating)
    return dict(found)


def standing_ratings(history: Iterable[Rating]) -> list[Rating]:
    """Return each rater's last rating since the scan was last cleared, worst first."""
    by_rater: dict[str, Rating] = {}
    for rating in history:
        if rating.verdict == CLEARED:
            by_rater.clear()
        else:
            by_rater.pop(RULES_RATER, None)
            by_rater[rating.rater.casefold()] = rating
    return sorted(by_rater.values(), key=lambda rating: VERDICTS.index(rating.verdict))


def verdicts(measure: StoredMeasure) -> dict[str, list[Rating]]:
    """Return the standing ratings of each scan that has any. The first is the one that holds."""
    found = (
        (label, standing_ratings(history)) for label, history in rating_histories(measure).items()
    )
    return {label: ratings for label, ratings in found if ratings}


def failed_scans(measure: StoredMeasure) -> list[str]:
    """Return the labels of the scans whose verdict is "fail"."""
    return [label for label, ratings in verdicts(measure).items() if ratings[0].verdict == "fail"]
