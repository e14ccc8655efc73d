"""Each scan's confounds: a table of frames by columns, in fMRIPrep's current names and units."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from brainlake.store import layout
from brainlake.store.attachments.items import Item, Kind, entities_in, list_items, read_values
from brainlake.store.identifiers import Entities
from brainlake.store.measures.reading import ancestry

CONFOUNDS = Kind("qc/confounds", "f8", ("columns", "checksum"))


@dataclass(frozen=True)
class Confounds:
    """A handle on one scan's stored confounds, small enough to send to any worker."""

    root: Path
    record: dict[str, Any]

    @property
    def columns(self) -> list[str]:
        return self.record["columns"].split("\t")

    @property
    def n_frames(self) -> int:
        return int(self.record["length"]) // len(self.columns)

    @property
    def checksum(self) -> str:
        """A digest that changes when the values or the columns' names do."""
        return self.record["checksum"]

    def read(self) -> pd.DataFrame:
        values = read_values(self.root, CONFOUNDS, self.record)
        return pd.DataFrame(values.reshape(self.n_frames, -1), columns=self.columns)


def confounds_item(entities: Entities, origin: str, table: pd.DataFrame) -> Item:
    """Pack a table of confounds for `save_items`.

    `origin` is a producer's name, or `attached_to(measure)`.
    """
    values, columns = table.to_numpy(np.float64), "\t".join(table.columns)
    checksum = hashlib.sha256(columns.encode() + values.tobytes()).hexdigest()[:32]
    return Item(entities, origin, "", values, {"columns": columns, "checksum": checksum})


def attached_to(measure: str) -> str:
    """Return the origin of confounds that the user gave for this measure."""
    return f"{layout.MEASURES}/{measure}"


def find_confounds(root: Path, measure: str, scans: Sequence[Entities]) -> list[Confounds | None]:
    """Find the confounds of each scan of an ingested or derived measure; None where it has none.

    Those attached to the measure or its ancestors come first, then those of its producer, then
    another producer's for the same run, as when ciftify was run on fMRIPrep's output.
    """
    sources = ancestry(root, measure)
    producer = (list(sources.values())[-1] or {}).get("producer")
    origins = [*map(attached_to, sources), *filter(None, [producer])]
    records = list_items(root, CONFOUNDS)
    by_scan: dict[tuple[str, ...], dict[str, Any]] = defaultdict(dict)
    for who, record in zip(entities_in(records), records.to_dict("records"), strict=True):
        by_scan[who.key][record["origin"]] = record

    def choose(who: Entities) -> Confounds | None:
        found = by_scan.get(who.key, {})
        own = [origin for origin in origins if origin in found]
        others = [origin for origin in found if not origin.startswith(attached_to(""))]
        if own or len(others) == 1:
            return Confounds(root, found[(own or others)[0]])
        return None

    return [choose(who) for who in scans]
