"""Narrows a folder's contents to the measures, tasks, spaces and participants asked for."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from brainlake.errors import BrainlakeError, unknown_name
from brainlake.ingest.folders.gathering import NOT_CHOSEN, Contents, all_entities
from brainlake.ingest.scans import chosen_participants, keep_participants
from brainlake.store.identifiers import Entities, participant_key


@dataclass(frozen=True)
class Choices:
    """The parts of a folder that the user asks for.

    An empty choice means all. What has no task, or no space, passes the choice of those.
    """

    measures: Sequence[str] = ()
    tasks: Sequence[str] = ()
    spaces: Sequence[str] = ()
    participants: Sequence[str] = ()


def narrow(contents: Contents, choices: Choices, must_exist: bool = True) -> list[str]:
    """Remove from `contents` all that was not chosen, and return notes.

    Without `must_exist`, a choice may name what is yet to be written.
    """
    notes: list[str] = []
    if choices == Choices():
        return notes
    people, measures = (
        all_entities(contents),
        [measure for measure, _ in contents.measures.values()],
    )
    tasks = [task.removeprefix("task-") for task in choices.tasks]
    is_measure = _make_filter(
        "measure", choices.measures, [m.name for m in measures], must_exist, notes
    )
    is_task = _make_filter("task", tasks, [who.task for who in people], must_exist, notes)
    is_space = _make_filter("space", choices.spaces, [m.space for m in measures], must_exist, notes)
    keys = chosen_participants(choices.participants, people, must_exist)

    def wanted(who: Entities) -> bool:
        return is_task(who.task) and (not choices.participants or who.key[0] in keys)

    for entry, (measure, found) in list(contents.measures.items()):
        contents.leave((path for scan in found.scans for path in scan.files), NOT_CHOSEN)
        found = replace(found, scans=[s for s in found.scans if is_task(s.entities.task)])
        found = keep_participants(found, keys) if choices.participants else found
        unwanted = {name for name, who in found.whose.items() if not wanted(who)}
        found.odd = {name: why for name, why in found.odd.items() if name not in unwanted}
        contents.measures[entry] = measure, found
        if not (
            is_measure(measure.name) and is_space(measure.space) and (found.scans or found.odd)
        ):
            del contents.measures[entry]
    if choices.participants:
        # Another participant's half-written file must not stop this one's job.
        ours = "|".join(
            re.escape(participant_key(label)) for label in [*choices.participants, *keys]
        )
        for path in [p for p in contents.odd if not re.search(rf"[/_-]({ours})[/_.]", p)]:
            contents.reasons[path] = "unreadable, but not named after a chosen participant"
            del contents.odd[path]
    contents.leave((path for one in contents.attachments for path in one.files), NOT_CHOSEN)
    contents.attachments = [one for one in contents.attachments if wanted(one.entities)]
    return notes


def _make_filter(
    kind: str, patterns: Sequence[str], present: Sequence[str], must_exist: bool, notes: list[str]
) -> Callable[[str], bool]:
    """Return a test of whether a name is chosen by the patterns.

    It is an error if no pattern fits anything, and worth a note if only some do.
    """
    names, passing, unmet = sorted(set(present) - {""}), {""}, []
    for pattern in patterns:
        # A space's name alone takes all of its resolutions.
        globs = [pattern, f"{pattern}_*"] if kind == "space" else [pattern]
        fitting = {
            name for name in names if any(fnmatchcase(name.lower(), g.lower()) for g in globs)
        }
        if must_exist and not fitting:
            unmet.append(unknown_name(kind, pattern, names))
        passing |= fitting
    if unmet and len(unmet) == len(patterns):
        raise BrainlakeError(unmet[0])
    notes += unmet
    return lambda name: not patterns or name in passing
