"""Whether a derived measure still reflects the measures that it was made from."""

from collections.abc import Iterator

from brainlake.errors import listed
from brainlake.store import layout
from brainlake.store.measures import StoredMeasure, open_measure


def ancestry(measure: StoredMeasure) -> Iterator[tuple[StoredMeasure, StoredMeasure]]:
    """Each derived measure from this one back, with its source, while the store has that."""
    seen = {measure.name}
    while (name := measure.metadata.get("attributes", {}).get("derived_from")) not in seen:
        if not name or not layout.has_group(measure.root, f"{layout.MEASURES}/{name}"):
            return
        source = open_measure(measure.root, name)
        yield measure, source
        seen.add(name)
        measure = source


def changed_sources(derived: StoredMeasure, source: StoredMeasure) -> str | None:
    """A derived scan's stamp ends with the checksums of the scans that it was made from."""
    present = set(source.scans["values_checksum"])
    stamps = zip(derived.scans["subject"], derived.scans["source_stamp"], strict=True)
    changed = [label for label, stamp in stamps if not present.issuperset(stamp.split()[1:])]
    return f"scans of {source.name} have changed ({listed(changed, 3)})" if changed else None
