"""Which measures a derived measure was made from."""

from pathlib import Path
from typing import Any

from brainlake.store import layout
from brainlake.store.disk.groups import read_group


def ancestry(root: Path, name: str) -> dict[str, dict[str, Any] | None]:
    """The attributes of a measure, of its source and so on; None for one that has been deleted."""
    found: dict[str, dict[str, Any] | None] = {}
    while name and name not in found:
        group = f"{layout.MEASURES}/{name}"
        if not layout.has_group(root, group):
            return found | {name: None}
        attrs = read_group(root, group, lambda g: g.arrays).get(name, {}).get("attributes", {})
        found[name], name = attrs, attrs.get("derived_from")
    return found
