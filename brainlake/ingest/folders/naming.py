"""The names under which a folder's measures are stored."""

from collections.abc import Sequence
from pathlib import Path

from brainlake.errors import BrainlakeError, listed
from brainlake.store import layout
from brainlake.store.measures.reading import read_measure_attrs

Entry = tuple[str, str]  # the producer, and its name for the measure


def choose_names(root: Path, entries: Sequence[Entry], given: str | None) -> dict[Entry, str]:
    """Choose the name in the store of each measure; `given` is the user's --name.

    A name that something else has taken gets the producer's added, so that the two never mix.
    """
    if given:
        if len(entries) > 1:
            raise BrainlakeError(
                f"--name names one measure, but the folder has {len(entries)}: "
                f"{listed((name for _, name in entries), 30)}. Choose with --measure, or leave "
                "--name out."
            )
        return dict.fromkeys(entries, given)
    stored = [] if layout.is_vacant(root) else layout.members(root, layout.MEASURES)
    spelled = {name.lower(): name for name in stored}
    names: dict[Entry, str] = {}
    for producer, name in entries:
        longer, holder = f"{name}_{producer}", spelled.get(name.lower())
        foreign = holder and (
            holder != name or read_measure_attrs(root, holder).get("producer") != producer
        )
        taken = name.lower() in map(str.lower, names.values())
        names[producer, name] = longer if longer in stored or foreign or taken else name
    return names
