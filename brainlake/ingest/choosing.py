"""Keeps the participants that the user asked for."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from brainlake.errors import BrainlakeError, unknown_name
from brainlake.ingest.scans import Found
from brainlake.store.identifiers import Entities, match_keys, participant_key

Texts = str | Collection[str]


def as_texts(given: Texts) -> list[str]:
    """In Python, people also give numbers: ``na_values=-9999``."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(text) for text in (given if several else [given])]


def chosen_participants(
    labels: Collection[str], present: Iterable[Entities], must_exist: bool = True
) -> set[str]:
    """The keys of those present whom the labels name, with or without `sub-`."""
    keys = {who.key[0] for who in present}
    pairs = match_keys(map(participant_key, labels), keys)
    for label in labels:
        if must_exist and participant_key(label) not in pairs:
            raise BrainlakeError(unknown_name("participant", participant_key(label), sorted(keys)))
    return set(pairs.values())


def only(found: Found, keys: Collection[str]) -> Found:
    def wanted(who: Entities | None) -> bool:
        return who is None or who.key[0] in keys

    return replace(
        found,
        scans=[scan for scan in found.scans if wanted(scan.entities)],
        others=[scan for scan in found.scans if not wanted(scan.entities)],
        odd={name: why for name, why in found.odd.items() if wanted(found.whose.get(name))},
        summaries=[summary for summary in found.summaries if wanted(summary[0])],
    )
