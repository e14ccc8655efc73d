"""A store as pages and reports read it: each part is read again only when it has changed."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from brainlake.dashboards.results.conventions import conventional_attrs, without_misleading_names
from brainlake.dashboards.views.anatomy import Anatomy
from brainlake.dashboards.views.parcels import anatomy_of
from brainlake.pipeline.qc.assessment import Assessment, assess
from brainlake.spaces.base import Space
from brainlake.store import layout
from brainlake.store.attachments.metrics import METRICS
from brainlake.store.attachments.pictures import PICTURES, list_pictures
from brainlake.store.attachments.stages import STAGES, read_stages
from brainlake.store.disk.commit import version_of
from brainlake.store.disk.groups import open_group
from brainlake.store.measures.reading import StoredMeasure, open_measure
from brainlake.store.participants import read_participants
from brainlake.store.provenance import CurrentStore
from brainlake.store.qc.metrics import RULES, load_metrics, metrics_group
from brainlake.store.qc.ratings import RATINGS, Rating, rating_histories, standing_ratings
from brainlake.store.results import load_result, result_group
from brainlake.store.selection.scans import scan_table

T = TypeVar("T")
# How many are kept of what can be large. Other things have one entry per measure or result.
_KEPT = {"result": 3, "anatomy": 6, "scan": 8, "view": 6}
_KEPT_OTHERWISE = 200


class CachedStore:
    """Reads the parts of a store, and keeps each until it is written again. Thread-safe."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._shelves: dict[str, OrderedDict[Hashable, tuple[Any, Any]]] = {}
        self._lock = threading.Lock()

    def version(self, groups: Iterable[str]) -> tuple[Any, ...]:
        return tuple(version_of(self.root, group) for group in groups)

    def cached(self, kind: str, key: Hashable, groups: Iterable[str], build: Callable[[], T]) -> T:
        """Return what `build` gave before, unless one of the groups has been written since."""
        version = self.version(groups)
        with self._lock:
            shelf = self._shelves.setdefault(kind, OrderedDict())
            if key in shelf and shelf[key][0] == version:
                shelf.move_to_end(key)
                return shelf[key][1]
        content = build()
        with self._lock:
            shelf[key] = version, content
            while len(shelf) > _KEPT.get(kind, _KEPT_OTHERWISE):
                shelf.popitem(last=False)
        return content

    @property
    def measures(self) -> list[str]:
        return layout.members(self.root, layout.MEASURES)

    @property
    def results(self) -> list[str]:
        return layout.members(self.root, layout.RESULTS)

    def state(self) -> tuple[Any, ...]:
        """Return a value that changes whenever anything that a page shows does."""
        parents = (layout.MEASURES, layout.RESULTS, "qc")
        groups = [f"{p}/{name}" for p in parents for name in layout.members(self.root, p)]
        return tuple(groups), self.version([*groups, layout.PARTICIPANTS])

    def participants(self) -> pd.DataFrame:
        return self.cached(
            "people", "", [layout.PARTICIPANTS], lambda: read_participants(self.root)
        )

    def measure(self, name: str) -> StoredMeasure:
        read = partial(open_measure, self.root, name, locations=True)
        if not layout.is_name(name):
            return read()
        return self.cached("measure", name, [measure_group(name)], read)

    def scans(self, name: str) -> pd.DataFrame:
        """Return a measure's table of scans, with their covariates."""
        measure, groups = self.measure(name), [measure_group(name), layout.PARTICIPANTS]
        return self.cached("scans", name, groups, lambda: scan_table(measure, self.participants()))

    def metrics(self, name: str) -> xr.Dataset | None:
        """Return a measure's stored QC metrics, or None if there are none."""
        measure, groups = self.measure(name), [measure_group(name), metrics_group(name)]
        return self.cached("metrics", name, groups, lambda: load_metrics(measure))

    def assessment(self, name: str) -> Assessment:
        measure = self.measure(name)
        groups = [
            measure_group(name),
            metrics_group(name),
            layout.PARTICIPANTS,
            RULES,
            METRICS.group,
        ]
        return self.cached(
            "assessment",
            name,
            groups,
            lambda: assess(measure, self.scans(name), self.metrics(name)),
        )

    def histories(self, name: str) -> dict[str, list[Rating]]:
        """Return every rating that each scan of a measure was given, by its label."""
        measure = self.measure(name)
        return self.cached(
            "histories", name, [measure_group(name), RATINGS], lambda: rating_histories(measure)
        )

    def verdicts(self, name: str) -> dict[str, list[Rating]]:
        """Return the ratings that still hold for each rated scan of a measure, by its label."""

        def read() -> dict[str, list[Rating]]:
            found = self.histories(name).items()
            return {label: held for label, history in found if (held := standing_ratings(history))}

        return self.cached("verdicts", name, [measure_group(name), RATINGS], read)

    def pictures(self) -> pd.DataFrame:
        return self.cached("pictures", "", [PICTURES.group], lambda: list_pictures(self.root))

    def stages(self) -> pd.DataFrame:
        return self.cached("stages", "", [STAGES.group], lambda: read_stages(self.root))

    def anatomy(self, space: Space) -> Anatomy:
        meshes = tuple(id(part.own_mesh) for part in space.surfaces().values())
        # An atlas that is added may give regions their shapes.
        entries = layout.members(self.root, layout.SPACES) if space.dim == "region" else []
        groups = [f"{layout.SPACES}/{entry}" for entry in entries]
        key = space.key, meshes
        return self.cached("anatomy", key, groups, lambda: anatomy_of(space, self.root))

    def result(self, name: str) -> xr.Dataset:
        groups = [result_group(self.root, name)]
        return self.cached(
            "result", name, groups, lambda: without_misleading_names(load_result(self.root, name))
        )

    def result_attrs(self, name: str) -> dict[str, Any]:
        group = result_group(self.root, name)
        return self.cached(
            "attrs", name, [group], lambda: conventional_attrs(open_group(self.root, group).attrs)
        )

    def why_stale(self, name: str) -> str | None:
        # A derived measure goes out of date with its sources, so any measure may matter.
        groups = [layout.PARTICIPANTS, RATINGS, *map(measure_group, self.measures)]
        present = self.cached(
            "present", "", groups, lambda: CurrentStore(self.root, self.participants())
        )
        groups.append(result_group(self.root, name))
        return self.cached(
            "stale", name, groups, lambda: present.why_stale(self.result_attrs(name))
        )


def measure_group(name: str) -> str:
    """Return the path of a measure's group in the store."""
    return f"{layout.MEASURES}/{name}"
