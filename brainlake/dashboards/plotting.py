"""The app's plots as Matplotlib figures, for notebooks and files."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.figures.maps import map_figure
from brainlake.dashboards.figures.models import points_figure
from brainlake.dashboards.figures.qc import Grouping, carpet_figure, metrics_figure
from brainlake.dashboards.qc import listing
from brainlake.dashboards.qc.scan import row_of, scan_pictures, side_remark
from brainlake.dashboards.results import description
from brainlake.dashboards.results.adjusted import SubjectValues
from brainlake.dashboards.results.conventions import without_misleading_names
from brainlake.dashboards.results.maps import VIEW, ResultMap, choose_map
from brainlake.dashboards.views.anatomy import Anatomy
from brainlake.dashboards.views.colours import Layer, Scale
from brainlake.dashboards.views.parcels import anatomy_of
from brainlake.dashboards.views.surfaces import SHAPES
from brainlake.errors import BrainlakeError, listed, unknown_name
from brainlake.formats.paths import PathLike
from brainlake.pipeline.study import Study
from brainlake.spaces.coordinates import location_dim
from brainlake.store import layout
from brainlake.store.spaces import space_of, store_of

_SCAN_OPTIONS = ("subject", "show", "surface", "outline")
_SCAN_FIGURES = ("values", "difference", "carpet")
_GUESSED = "left and right are a guess"


def plot(
    source: xr.Dataset | xr.DataArray | PathLike, name: str | None = None, **view: Any
) -> Figure:
    """Draw what the app shows. A notebook displays the figure, and ``savefig`` writes it.

    ``source`` is a result, a map or a study. ``name`` is that of one of the study's results or
    measures, or otherwise a title. ``view`` stands for the options below.

    ``plot(fit)`` or ``plot(study, "result")``
        A result's map. Choose it with ``statistic``, ``correction``, ``alpha``, ``threshold``,
        ``faint``, ``surface``, ``contrast``, ``level`` (of a further dimension, such as a PLS
        component) and ``at`` (a position, a region's name, or x, y and z in mm).
        With a study, ``show`` may instead be "subjects", "design" or "null distribution".
    ``plot(array)``
        Any one value per location, such as ``thickness.mean("subject")``.
    ``plot(study, "measure")``
        Its QC metrics, ``by`` a covariate.
    ``plot(study, "measure", subject="sub-01")``
        One scan. ``show`` may be "difference" or "carpet", and ``outline`` "template" or "mask".
    """
    if isinstance(source, xr.DataArray):
        check_options(view, ("surface",))
        if source.dims != (location_dim(source),):
            raise BrainlakeError(
                "A map has one value per location, but this has the dimensions "
                f"({listed(source.dims)}). Choose or average along the others first."
            )
        layer = Layer(
            values := source.values.astype(float),
            Scale.fitting(values, str(source.name or ""), trim=1),
        )
        anatomy = anatomy_of(space_of(source), store_of(source))
        return map_figure(anatomy.whole(layer, view.get("surface", "")), layer, name or "")
    if isinstance(source, xr.Dataset):
        check_options(view, VIEW)
        shown = choose_map(without_misleading_names(source), view)
        return _map_figure(anatomy_of(space_of(source), store_of(source)), shown, name or "", view)
    store = CachedStore(Study(source).path)
    parent, _, name = str(name).rpartition("/")
    if name in store.results and parent != layout.MEASURES and "subject" not in view:
        check_options(view, (*VIEW, "show"))
        return result_figure(store, name, view)
    if name not in store.measures:
        raise BrainlakeError(
            unknown_name("result or measure", name, store.results + store.measures)
        )
    check_options(view, _SCAN_OPTIONS if "subject" in view else ("by", "subject"))
    if "subject" in view:
        return scan_figure(store, name, view["subject"], view)
    return qc_figure(store, name, view.get("by"))


def check_options(view: Mapping[str, Any], known: tuple[str, ...]) -> None:
    """Refuse an option that is not among `known`, and an unknown surface."""
    for option in view.keys() - set(known):
        raise BrainlakeError(unknown_name("option", option, known))
    if view.get("surface", SHAPES[0]) not in SHAPES:
        raise BrainlakeError(unknown_name("surface", view["surface"], SHAPES))


def chosen_position(anatomy: Anatomy, shown: ResultMap, at: Any) -> int:
    """Find the position that `at` gives as a number, a name or x, y and z; by default the peak."""
    text = "" if at is None else " ".join(map(str, np.ravel(at)))
    if not text:
        return shown.peak
    if not text.isdecimal() or (isinstance(at, str) and shown.dim == "region"):
        return anatomy.find(text)
    if len(text) > 12 or int(text) >= anatomy.space.size:
        raise BrainlakeError(f"This result has no location number {text}.")
    return int(text)


def _map_figure(anatomy: Anatomy, shown: ResultMap, title: str, view: Mapping[str, Any]) -> Figure:
    position = chosen_position(anatomy, shown, view.get("at"))
    around = anatomy.around(shown.layer, position, view.get("surface", ""))
    levels = [f"{level.dims} {level.chosen}"] if (level := shown.levels.get("level")) else []
    doubts = [note for note in shown.result.attrs.get("notes") or () if _GUESSED in note]
    heading = "; ".join([description.headline(shown.result.attrs, shown.test), *levels])
    title = ": ".join(filter(None, [title, heading]))
    return map_figure(around, shown.layer, title, " ".join([shown.summary, *doubts]))


def result_figure(store: CachedStore, name: str, view: Mapping[str, Any]) -> Figure:
    """Draw a stored result's map, or the other figure that the option `show` names."""
    result, show = store.result(name), view.get("show", "map")
    if show not in ("map", "subjects"):
        others = {title.lower(): f for title, f in description.figures(store, result).items()}
        if show.lower() not in others:
            raise BrainlakeError(unknown_name("figure", show, ["map", "subjects", *others]))
        return others[show.lower()]
    shown = choose_map(result, view)
    anatomy = store.anatomy(space_of(result))
    if show == "map":
        return _map_figure(
            anatomy, shown, f"{name} (stale)" if store.why_stale(name) else name, view
        )
    position = chosen_position(anatomy, shown, view.get("at"))
    points = SubjectValues(store, result.attrs, anatomy.space, shown.test).at(position)
    return points_figure(points, anatomy.space.label(position))


def scan_figure(store: CachedStore, name: str, subject: str, view: Mapping[str, Any]) -> Figure:
    """Draw one scan's values, its difference from the group, or its carpet plot."""
    measure = store.measure(name)
    row = row_of(measure, str(subject))
    scan, show = scan_pictures(store, name, row), view.get("show", "values")
    anatomy, outline = store.anatomy(measure.space), view.get("outline", "")
    if show not in _SCAN_FIGURES:
        raise BrainlakeError(unknown_name("figure", show, _SCAN_FIGURES))
    if outline and outline not in anatomy.outlines:
        raise BrainlakeError(unknown_name("outline", outline, anatomy.outlines))
    if show == "carpet" and scan.carpet:
        return carpet_figure(scan.carpet)
    if show == "carpet" or (show == "difference" and not scan.difference):
        raise BrainlakeError("A carpet plot needs a time series, and a difference `brainlake qc`.")
    layer = scan.difference if show == "difference" and scan.difference else scan.values
    whole = anatomy.whole(layer, view.get("surface", ""), outline)
    title = f"{measure.scans['subject'].iloc[row]}: {name}"
    return map_figure(whole, layer, title, side_remark(measure))


def qc_figure(store: CachedStore, name: str, by: str | None = None) -> Figure:
    """Plot a measure's main QC metrics by a column, which by default is the site."""
    found = store.assessment(name)
    if not len(found.metrics.columns):
        raise BrainlakeError(f"{name} has no QC metrics yet. Run `brainlake qc` first.")
    columns = listing.grouping_columns(found.scans)
    if by and by not in columns:
        raise BrainlakeError(unknown_name("column to group by", by, columns))
    grouping = Grouping.by(found.scans, listing.site_column(columns) if by is None else by)
    return metrics_figure(
        found.metrics[listing.table_metrics(found, [], 6)], grouping, found.flagged_cells
    )
