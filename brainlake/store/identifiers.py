"""Participant IDs and scan labels. IDs are text, and `sub-` and `ses-` are optional."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

QUALIFIERS = ("acq", "ce", "trc", "rec", "dir", "echo", "flip", "inv", "mt", "part", "chunk")
# BIDS entities that describe a derivative, and so tell no two scans of one measure apart.
_PROCESSING = ("space", "cohort", "res", "den", "label", "desc")
_PAIR = rf"_(ses|task|run|{'|'.join(QUALIFIERS + _PROCESSING)})-([^_.]+)"
_BIDS_LABEL = re.compile(rf"(sub-[^_.]+)((?:{_PAIR})*)(?:_T1w|_T2w|_bold|_dwi|_pet)?")


def participant_key(participant: str) -> str:
    """Return the form in which IDs are compared: trimmed, in Unicode NFC, and without `sub-`."""
    return _without("sub-", participant)


def session_key(session: str) -> str:
    """Return the form in which sessions are compared: trimmed, in NFC, and without `ses-`."""
    return _without("ses-", session)


def match_keys(wanted: Iterable[str], available: Iterable[str]) -> dict[str, str]:
    """Map each wanted key to the available one that it means, if there is one.

    Equal keys pair first. Keys that differ in case or leading zeros pair if no other key is as
    alike.
    """
    ours, theirs = set(wanted), set(available)
    pairs = {key: key for key in ours & theirs}
    if ours <= theirs:
        return pairs
    alike: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, keys in enumerate((ours, theirs)):
        for key in keys:
            alike[_loose_key(key)][side].append(key)
    pairs.update((a[0], b[0]) for a, b in alike.values() if len(a) == len(b) == 1)
    return pairs


@dataclass(frozen=True)
class Entities:
    """The participant, session, task and run, which tell one scan of a measure from another."""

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
        """A tuple, led by the participant, that is equal for all spellings of one scan."""
        run = str(int(self.run)) if self.run.isdecimal() else self.run
        return participant_key(self.participant), self.session, self.task, self.qualifier, run

    @property
    def label(self) -> str:
        """The scan's name for people, such as `sub-01_ses-2_run-1`."""
        parts = (
            ("ses-", self.session),
            ("task-", self.task),
            ("", self.qualifier),
            ("run-", self.run),
        )
        return "_".join([self.participant, *(prefix + value for prefix, value in parts if value)])


def bids_entities(participant: str, pairs: Mapping[str, str]) -> Entities:
    """Build entities from pairs with BIDS's short keys, such as `ses`.

    Keys that describe processing, such as `space`, are ignored.
    """
    qualifier = "_".join(f"{key}-{pairs[key]}" for key in QUALIFIERS if key in pairs)
    session, task, run = (pairs.get(key, "") for key in ("ses", "task", "run"))
    return Entities(participant, session, task, run, qualifier)


def entities_of(label: str, **known: str) -> Entities:
    """Take a label such as `sub-01_ses-2` apart; any other ID is the participant's, whole.

    Entities in `known`, under BIDS's short keys, overrule the label's.
    """
    match = _BIDS_LABEL.fullmatch(label)
    pairs = dict(re.findall(_PAIR, match[2])) if match else {}
    return bids_entities(
        match[1] if match else label, pairs | {k: v for k, v in known.items() if v}
    )


def _without(prefix: str, text: str) -> str:
    text = unicodedata.normalize("NFC", text.strip())
    return text[len(prefix) :] if text.lower().startswith(prefix) else text


def _loose_key(key: str) -> str:
    """Drop what a spreadsheet or a typist may change in an ID: case, leading zeros and `.0`."""
    return re.sub(r"^0+(?=\d)|(?<=\d)\.0$", "", key.casefold())
