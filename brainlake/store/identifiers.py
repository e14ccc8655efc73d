"""Participant IDs and scan labels. IDs are text, and `sub-` and `ses-` are optional."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass


def _without(prefix: str, text: str) -> str:
    text = unicodedata.normalize("NFC", text.strip())
    return text[len(prefix) :] if text.lower().startswith(prefix) else text


def participant_key(participant: str) -> str:
    return _without("sub-", participant)


def session_key(session: str) -> str:
    return _without("ses-", session)


def loose_key(key: str) -> str:
    """What is left of an ID after a spreadsheet or a typist has had it."""
    return re.sub(r"^0+(?=\d)|(?<=\d)\.0$", "", key.casefold())


def match_keys(wanted: Iterable[str], available: Iterable[str]) -> dict[str, str]:
    """Pair equal keys, then those that differ in case or leading zeros and in no other pair."""
    ours, theirs = set(wanted), set(available)
    pairs = {key: key for key in ours & theirs}
    alike: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, keys in enumerate((ours, theirs)):
        for key in keys:
            alike[loose_key(key)][side].append(key)
    pairs.update((a[0], b[0]) for a, b in alike.values() if len(a) == len(b) == 1)
    return pairs


@dataclass(frozen=True)
class Entities:
    """What tells one scan of a measure from another."""

    participant: str
    session: str = ""
    task: str = ""
    run: str = ""
    # Any further BIDS entities, written out: "acq-mb_dir-AP".
    qualifier: str = ""

    def __post_init__(self) -> None:
        for field, prefix in (("session", "ses-"), ("task", "task-"), ("run", "run-")):
            object.__setattr__(self, field, _without(prefix, getattr(self, field)))

    @property
    def key(self) -> tuple[str, ...]:
        run = str(int(self.run)) if self.run.isdecimal() else self.run
        return participant_key(self.participant), self.session, self.task, self.qualifier, run

    @property
    def label(self) -> str:
        parts = (
            ("ses-", self.session),
            ("task-", self.task),
            ("", self.qualifier),
            ("run-", self.run),
        )
        return "_".join([self.participant, *(prefix + value for prefix, value in parts if value)])
