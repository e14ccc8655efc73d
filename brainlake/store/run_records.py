"""Which step of a study file made each measure and result."""

from pathlib import Path

from brainlake.store import layout
from brainlake.store.disk.commit import drafting
from brainlake.store.disk.groups import open_group

_GROUP = "runs/study"


def read_records(root: Path) -> dict[str, list[str]]:
    """Read the recorded state of each step, by the name of what it made."""
    return open_group(root, _GROUP).attrs["steps"] if layout.has_group(root, _GROUP) else {}


def record_step(root: Path, name: str, state: list[str]) -> None:
    """Record the state of the step that made `name`, unless that is recorded already."""
    with drafting(root, _GROUP) as draft:
        records = read_records(root)
        if records.get(name) != state:
            draft.publish({"steps": records | {name: state}})
