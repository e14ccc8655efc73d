"""Reads one scan, and prepares the pictures by which it is rated."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from brainlake.dashboards.cached_store import CachedStore, measure_group
from brainlake.dashboards.figures.qc import Carpet
from brainlake.dashboards.views.colours import Layer, Scale, paint, png_bytes
from brainlake.errors import BrainlakeError, unknown_name
from brainlake.pipeline.qc.metrics import frame_displacement, series_blocks
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.stats.qc import SeriesSummary, deviation
from brainlake.store.attachments.confounds import CONFOUNDS, find_confounds
from brainlake.store.attachments.items import entities_in
from brainlake.store.attachments.pictures import PICTURES
from brainlake.store.identifiers import match_keys, participant_key
from brainlake.store.measures.reading import StoredMeasure
from brainlake.store.qc.metrics import metrics_group

_CARPET_ROWS = 1200
_Z_LIMIT = 5.0


@dataclass(frozen=True)
class ScanPictures:
    """What can be drawn of one scan. Only time series have a carpet plot or connectivity."""

    values: Layer
    difference: Layer | None  # from the group, once `brainlake qc` has found its map
    carpet: Carpet | None = None
    connectivity: tuple[EdgeSpace, Layer] | None = None


def row_of(measure: StoredMeasure, subject: str) -> int:
    """Return the row of the scan of that label, or else of that participant's first scan."""
    for column in ("subject", "participant"):
        if len(rows := np.flatnonzero(measure.scans[column] == subject)):
            return int(rows[0])
    for column in ("subject", "participant"):
        keys = [participant_key(label) for label in measure.scans[column].tolist()]
        if found := match_keys([participant_key(subject)], keys):
            return keys.index(found.popitem()[1])
    kind = f"scan of {measure.name} called"
    raise BrainlakeError(unknown_name(kind, subject, measure.scans["subject"]).split(" Choose")[0])


def side_remark(measure: StoredMeasure) -> str:
    """Return a caution if a measure's left and right are a guess, and else ""."""
    guessed = measure.metadata.get("attributes", {}).get("orientation") == "guessed"
    return "The files state no orientation, so left and right are a guess." if guessed else ""


def scan_groups(name: str) -> list[str]:
    """Return the groups of the store that the pictures of a measure's scans depend on."""
    return [measure_group(name), metrics_group(name), CONFOUNDS.group]


def scan_pictures(store: CachedStore, name: str, row: int) -> ScanPictures:
    return store.cached(
        "scan", (name, row), scan_groups(name), lambda: _read_pictures(store, name, row)
    )


def _read_pictures(store: CachedStore, name: str, row: int) -> ScanPictures:
    measure, metrics = store.measure(name), store.metrics(name)
    units = measure.metadata.get("attributes", {}).get("units")
    label, carpet, connectivity = f"{name} ({units})" if units else name, None, None
    if measure.is_series:
        summary, carpet = _read_series(measure, row)
        of = metrics.attrs["group_map_of"] if metrics else "mean" if summary.tsnr > 3 else "sd"
        values, label = getattr(summary, of), f"{'SD' if of == 'sd' else of} over time"
        if isinstance(measure.space, RegionSpace) and 1 < measure.space.size <= _CARPET_ROWS:
            with np.errstate(all="ignore"):
                r = carpet.rows @ carpet.rows.T / carpet.rows.shape[1]
            connectivity = EdgeSpace(measure.space), Layer(r.ravel(), Scale(-1, 1, "RdBu_r", "r"))
    else:
        values = measure.reader(np.array([row])).scan(0)
    if metrics is None:
        return ScanPictures(
            Layer(values, Scale.fitting(values, label, trim=1)), None, carpet, connectivity
        )

    centre, spread = metrics["group_median"].values, metrics["group_spread"].values

    def group_scale() -> Scale:
        # One scale for every scan, so that one on another scale stands out.
        return Scale.fitting(np.concatenate([centre - spread, centre + spread]), label, trim=1)

    scale = store.cached("scale", name, [metrics_group(name)], group_scale)
    z = Scale(-_Z_LIMIT, _Z_LIMIT, "RdBu_r", "robust z")
    difference = Layer(deviation(values, centre, spread), z)
    return ScanPictures(Layer(values, scale), difference, carpet, connectivity)


def _read_series(measure: StoredMeasure, row: int) -> tuple[SeriesSummary, Carpet]:
    """Summarise a time series and sample the rows of its carpet plot, in one pass."""
    size = measure.space.size
    wanted = np.linspace(0, size - 1, min(size, _CARPET_ROWS)).round().astype(int)
    sampled: list[np.ndarray] = []

    def sampling() -> Iterator[np.ndarray]:
        start = 0
        for block in series_blocks(measure.reader(np.array([row])), 0):
            within = wanted[(wanted >= start) & (wanted < start + block.shape[1])]
            sampled.append(block[:, within - start])
            start += block.shape[1]
            yield block

    summary = SeriesSummary.of(sampling())
    rows = (np.hstack(sampled) - summary.mean[wanted]) / summary.sd[wanted]
    frames = len(rows)
    scan = measure.scans.iloc[row : row + 1]
    fd = frame_displacement(find_confounds(measure.root, measure.name, entities_in(scan))[0])
    rows = rows.T * np.sqrt(frames / max(frames - 1, 1))
    return summary, Carpet(rows, summary.dvars, fd, float(scan["tr"].iloc[0]), measure.space.plural)


def views_of(store: CachedStore, name: str) -> dict[str, str]:
    """Return what a gallery can show of each scan of a measure, with titles."""
    measure = store.measure(name)
    views = {"carpet": "carpet plot"} if measure.is_series else {}
    views["values"] = "values"
    if store.metrics(name) is not None:
        views["difference"] = "difference from the group"
    if measure.space.volume() and not measure.space.surfaces():
        views |= {o: f"values with {o} outline" for o in store.anatomy(measure.space).outlines}
    return views


def thumbnail(store: CachedStore, name: str, subject: str, view: str) -> bytes:
    """Return a small PNG of one scan, in one of the views that `views_of` lists."""
    measure = store.measure(name)
    pictures = scan_pictures(store, name, row_of(measure, subject))
    if view == "carpet" and pictures.carpet:
        return png_bytes(pictures.carpet.thumbnail())
    layer = pictures.difference if view == "difference" and pictures.difference else pictures.values
    anatomy = store.anatomy(measure.space)
    return png_bytes(paint(anatomy.thumbnail(view if view in anatomy.outlines else ""), layer))


def pipeline_pictures(store: CachedStore, participant: str, session: str = "") -> pd.DataFrame:
    """Return the producer's own pictures of a participant, but not those of other sessions."""
    pictures = store.pictures()

    def index() -> dict[Any, Any]:
        return pictures.groupby(pictures["participant"].map(participant_key)).indices

    rows = store.cached("pictured", "", [PICTURES.group], index)
    own = pictures.iloc[rows.get(participant_key(participant), [])]
    return own[own["session"].isin(["", session])] if session else own
