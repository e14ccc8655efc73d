"""The bodies of the QC reports: of a study, and of a subject."""

from typing import Any

import numpy as np
from markupsafe import Markup

from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.markup import card, data_address, figure_image, joined, notice, tag
from brainlake.dashboards.plotting import qc_figure
from brainlake.dashboards.qc import listing, study_sections, subject_sections
from brainlake.dashboards.qc.scan import pipeline_pictures, thumbnail, views_of
from brainlake.errors import BrainlakeError, counted, listed
from brainlake.pipeline.qc.rating import find_participants
from brainlake.store.attachments.pictures import read_picture
from brainlake.store.identifiers import participant_key
from brainlake.store.qc.metrics import load_rules

_DEFAULT_RULES = ("PhiPipe's limits for motion and quality", "unusual scans", "empty regions")
_WORST_LISTED, _WORST_PICTURED = 10, 6


def study_report(store: CachedStore) -> Markup:
    if not store.measures:
        raise BrainlakeError(f"{store.root} has no scans to report on yet.")
    completeness, rules = study_sections.Completeness.of(store), load_rules(store.root)
    applied = [*_DEFAULT_RULES, *rules.own] if rules.defaults else rules.own
    return joined(
        study_sections.tiles(store, completeness),
        completeness.html(),
        study_sections.stages_card(store.stages()),
        study_sections.measures_card(store),
        study_sections.demographics(store.participants()),
        notice(
            f"Rules that flag scans: {listed(applied, 50) or 'none'}. "
            "Only scans rated as failed leave analyses."
        ),
        (_measure_card(store, name) for name in store.measures),
    )


def _measure_card(store: CachedStore, name: str) -> Markup:
    found, verdicts = store.assessment(name), store.verdicts(name)
    labels, view = found.scans["subject"].tolist(), next(iter(views_of(store, name)))
    rows = [
        row
        for place, row in enumerate(found.worst_first)
        if place < _WORST_LISTED
        or found.reasons[row]
        or any(rating.verdict != "pass" for rating in verdicts.get(labels[row], ()))
    ]
    site = listing.site_column(listing.grouping_columns(found.scans))
    tiles = (
        tag(
            "div.flagged" if found.reasons[row] else "div",
            tag("b", labels[row]),
            tag(
                "img",
                src=data_address(thumbnail(store, name, labels[row], view), "image/png"),
                alt="",
            ),
        )
        for row in rows[:_WORST_PICTURED]
    )
    without_metrics = (
        f"No metrics yet for {counted(found.without_metrics, 'scan')}: run `brainlake qc`."
    )
    return card(
        name,
        found.without_metrics > 0 and notice(without_metrics, "warn"),
        not found.metrics.empty and tag("div.wide", figure_image(qc_figure(store, name), name)),
        tag("h3", "Flagged, doubted and worst scans"),
        listing.scan_list(
            found, verdicts, np.array(rows), listing.table_metrics(found, [], 3), site
        ),
        tag("div.gallery", tiles),
    )


def subject_report(store: CachedStore, subject: str) -> Markup:
    who = find_participants(store.root, [subject])[subject]
    parts = []
    for name in store.measures:
        scans = store.measure(name).scans
        own = scans["participant"].map(participant_key) == participant_key(who.participant)
        for row in map(
            int, np.flatnonzero(own & ((scans["session"] == who.session) | (not who.session)))
        ):
            label, checksum = scans[["subject", "values_checksum"]].iloc[row]
            history = subject_sections.history_list(
                store.histories(name).get(label, []), name, checksum
            )
            facts = [
                subject_sections.metrics_card(store, name, row),
                subject_sections.covariates_card(store, name, row),
            ]
            parts += [
                tag(
                    "h1",
                    f"{name}: {label} ",
                    listing.verdict_badge(store.verdicts(name).get(label)),
                ),
                subject_sections.drawn_scan(store, name, row).html,
                tag("div.columns", facts),
                history and card("Ratings", history),
            ]

    def source(record: dict[str, Any]) -> str:
        return data_address(read_picture(store.root, record), record["media_type"])

    pictures = pipeline_pictures(store, who.participant, who.session)
    return joined(parts, subject_sections.pictures_card(pictures, source))
