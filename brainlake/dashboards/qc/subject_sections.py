"""The parts of a subject's page that its report has too."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from brainlake.dashboards import markup
from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.figures.qc import carpet_figure
from brainlake.dashboards.markup import badge, card, cell_text, joined, notice, tag
from brainlake.dashboards.qc.listing import metric_cell, metric_names
from brainlake.dashboards.qc.scan import scan_groups, scan_pictures, side_remark
from brainlake.dashboards.views.colours import Layer
from brainlake.dashboards.views.view import View
from brainlake.spaces.base import Space
from brainlake.store.qc.ratings import Rating


@dataclass(frozen=True)
class DrawnScan:
    """A scan as HTML, with what is needed to say which location the pointer is over."""

    html: Markup
    pictures: dict[str, tuple[Space, View, Layer]]  # by the names that hovers are reported under


def drawn_scan(
    store: CachedStore, name: str, row: int, surface: str = "", outline: str = ""
) -> DrawnScan:
    """Draw a scan on that form of the cortex with that outline, or take it from the cache."""
    key = name, row, surface, outline
    return store.cached("view", key, scan_groups(name), lambda: _draw(store, *key))


def _draw(store: CachedStore, name: str, row: int, surface: str, outline: str) -> DrawnScan:
    space, scan = store.measure(name).space, scan_pictures(store, name, row)
    layers: dict[str, tuple[Space, Layer]] = {}
    if scan.connectivity:
        layers["Connectivity"] = scan.connectivity
    # An outline is lost among colours.
    grey = replace(scan.values, scale=replace(scan.values.scale, colormap="gray"))
    layers["Scan"] = space, grey if outline else scan.values
    if scan.difference:
        layers["Difference from the group"] = space, scan.difference
    if scan.connectivity:
        # Hundreds of bars of a mean over time would bury the matrix.
        layers = {title: layers[title] for title in layers if title != "Scan" or space.size <= 100}
    pictures = {}
    for title, (where, layer) in layers.items():
        # On the difference, a red outline would pass for high values.
        view = store.anatomy(where).whole(layer, surface, outline if layer is grey else "")
        pictures[title] = where, view, layer
    cards = [card(t, markup.picture(view, layer, t)) for t, (_, view, layer) in pictures.items()]
    in_columns = space.dim == "edge" or (space.surfaces() and not space.volume())
    carpet = scan.carpet and markup.figure_image(carpet_figure(scan.carpet), "carpet plot", "png")
    remarks = store.anatomy(space).remark, side_remark(store.measure(name))
    html = joined(
        carpet and tag("div.wide", card("Carpet plot", carpet)),
        tag("div.columns" if in_columns else "div.stack.fitted", cards),
        map(notice, filter(None, remarks)),
        not scan.difference and notice("`brainlake qc` adds the difference from the group."),
    )
    return DrawnScan(html, pictures)


def metrics_card(store: CachedStore, name: str, row: int) -> Markup:
    found = store.assessment(name)
    values, medians = found.metrics.iloc[row], found.medians
    lines = [
        tag(
            "tr",
            tag("td.metric", markup.breakable(metric)),
            metric_cell(found, row, metric, values[metric]),
            tag("td.number.muted", cell_text(medians[metric])),
        )
        for metric in metric_names(found)
        if not np.isnan(values[metric])
    ]
    head = tag("th"), tag("th.number", "scan"), tag("th.number", "median")
    table = markup.scrolling_table(head, lines)
    flags = (notice(reason, "warn") for reason in found.reasons[row])
    return card(
        "Metrics", flags, table if lines else tag("p.muted", "None yet: run `brainlake qc`.")
    )


def covariates_card(store: CachedStore, name: str, row: int) -> Markup:
    scan = store.scans(name).iloc[row].drop(["subject", "values_checksum"])
    known = {column: value for column, value in scan.items() if not pd.isna(value) and value != ""}
    source = store.measure(name).scans["source"].iloc[row]
    return card("About", tag("div.scroll", markup.definitions(known)), tag("p.muted", source))


def history_list(history: list[Rating], name: str, checksum: str) -> Markup:
    """List a scan's ratings, newest first. `checksum` tells which were given to earlier values."""

    def entry(rating: Rating) -> Markup:
        scope = "" if rating.measure == name else f" in {rating.measure or 'all measures'}"
        replaced = rating.measure == name and rating.values_checksum != checksum
        when = f"{rating.time[:16].replace('T', ' ')} UTC{scope}"
        return tag(
            "p.rating",
            [badge(rating.verdict, rating.verdict), " ", tag("b", rating.rater), " "],
            tag("span.muted", when, ", before the scan was replaced" if replaced else ""),
            rating.note and [tag("br"), rating.note],
        )

    return joined(map(entry, reversed(history)))


def pictures_card(pictures: pd.DataFrame, source: Callable[[Any], str]) -> Markup:
    """Return a card of a pipeline's own pictures. `source` gives the address of each."""
    if not len(pictures):
        return Markup()
    figures = (
        tag(
            "div",
            tag("img", src=source(record), alt=record["name"], loading="lazy", style="width:100%"),
            tag("p.muted", f"{record['subject']}: {record['caption'] or record['name']}"),
        )
        for record in pictures.to_dict("records")
    )
    return card("Pictures from the pipeline", tag("div.columns", figures))
