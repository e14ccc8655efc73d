"""QC metrics as a producer reported them: named numbers per scan."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from brainlake.store.attachments.items import Item, Kind, entities_in, read_everything
from brainlake.store.identifiers import Entities, match_keys
from brainlake.store.measures.reading import ENTITY_COLUMNS

METRICS = Kind("qc/producer_metrics", "f8", ("columns",))


def metrics_item(entities: Entities, origin: str, name: str, values: Mapping[str, float]) -> Item:
    """Pack one scan's metrics for `save_items`. `name` says what was measured: T1w, bold, dwi."""
    numbers = np.array(list(values.values()), np.float64)
    return Item(entities, origin, name, numbers, {"columns": "\t".join(values)})


def metrics_in(record: Mapping[Any, Any], values: np.ndarray) -> dict[str, float]:
    """Return one record's metrics by name, from the `values` that `read_everything` gives."""
    numbers = values[record["start"] : record["start"] + record["length"]]
    return dict(zip(record["columns"].split("\t"), numbers, strict=True))


def read_metrics(root: Path) -> dict[str, pd.DataFrame]:
    """Read a table per producer and kind of scan, such as `mriqc_bold`.

    Each is indexed by the scans' labels, and has their entities, then their metrics.
    """
    records, values = read_everything(root, METRICS)
    rows = defaultdict(list)
    for record in records.to_dict("records"):
        who = {column: record[column] for column in ("subject", *ENTITY_COLUMNS)}
        # The entities come first, and win over a metric of the same name.
        rows[f"{record['origin']}_{record['name']}"].append(who | metrics_in(record, values) | who)
    return {name: pd.DataFrame(table).set_index("subject") for name, table in rows.items()}


def metrics_for(root: Path, scans: Sequence[Entities]) -> pd.DataFrame:
    """Return a row of metrics per scan, in columns such as `mriqc_bold_fd_mean`.

    Values are NaN where no single stored row fits the scan.
    """
    parts = [pd.DataFrame(index=pd.RangeIndex(len(scans)))]
    for name, table in read_metrics(root).items():
        rows = _best_rows(scans, entities_in(table))
        numbers = table.drop(columns=list(ENTITY_COLUMNS)).reset_index(drop=True)
        parts.append(numbers.reindex(rows).reset_index(drop=True).add_prefix(f"{name}_"))
    return pd.concat(parts, axis=1).dropna(axis=1, how="all")


def _best_rows(scans: Sequence[Entities], rows: Sequence[Entities]) -> list[int]:
    """Find for each scan the one row that shares most entities and contradicts none, or -1."""
    by_participant = defaultdict(list)
    for position, row in enumerate(rows):
        by_participant[row.key[0]].append((position, row.key))
    pairs = match_keys((scan.key[0] for scan in scans), by_participant)

    def best(key: tuple[str, ...]) -> int:
        fitting = defaultdict(list)
        for position, other in by_participant.get(pairs.get(key[0], ""), ()):
            both = [(a, b) for a, b in zip(key[1:], other[1:], strict=True) if a and b]
            if all(a == b for a, b in both):
                fitting[len(both), key[1:] == other[1:]].append(position)
        closest = fitting[max(fitting)] if fitting else []
        return closest[0] if len(closest) == 1 else -1

    return [best(scan.key) for scan in scans]
