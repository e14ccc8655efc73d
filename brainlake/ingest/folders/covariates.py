"""Covariates that a folder brings along: totals among its metrics, and its participants.tsv."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from brainlake.errors import BrainlakeError, listed
from brainlake.formats.text.tables import read_table
from brainlake.ingest.attachments import Attached, Attachment
from brainlake.ingest.participants.summaries import store_summaries
from brainlake.ingest.participants.tables import (
    ParticipantsReport,
    covariates_in,
    merge_tables,
    respell_like,
)
from brainlake.store import layout
from brainlake.store.attachments.items import keys_in, read_everything
from brainlake.store.attachments.metrics import METRICS, metrics_in
from brainlake.store.disk.commit import drafting
from brainlake.store.identifiers import Entities
from brainlake.store.participants import publish_participants, read_participants


def store_metric_covariates(root: Path, attached: Attached) -> list[str]:
    """Add the metrics that are also covariates to the participants table, and return notes.

    They are taken from the store, so that unchanged files are not read again.
    """
    if not any(one.covariate for one in attached.written + attached.unchanged):
        return []
    records, values = read_everything(root, METRICS)
    stored = dict(zip(keys_in(records), records.to_dict("records"), strict=True))

    def totals(given: Sequence[Attachment]) -> Iterator[tuple[Entities, dict[str, float]]]:
        for one in given:
            if one.covariate:
                metrics = metrics_in(stored[one.key], values).items()
                yield one.entities, {name: v for key, v in metrics if (name := one.covariate(key))}

    return store_summaries(root, totals(attached.written), totals(attached.unchanged))


def add_folder_table(root: Path, path: Path, dry_run: bool) -> list[str]:
    """Merge a folder's participants.tsv into the store, and return notes.

    Only new columns and new participants are added, so that the user's own corrections stay.
    """
    report = ParticipantsReport()
    try:
        given = covariates_in(read_table(path), None, None, (), report)
    except BrainlakeError as error:
        return [f"Skipped {error}"]
    if given.empty:
        return []
    if dry_run:
        return [f"Covariates from {path}: {listed(given.columns)}."]
    with drafting(root, layout.PARTICIPANTS) as draft:
        stored = read_participants(root)
        given = respell_like(stored, given)
        known = [name for name in given if name in stored]
        described = stored.reindex(given.index)[known].notna().any(axis=1)
        fresh = given.assign(**{name: given[name].where(~described) for name in known})
        fresh = fresh.dropna(axis=1, how="all")
        table, _ = merge_tables(stored, fresh, blanks_erase=False)
        if table.equals(stored):
            return []
        publish_participants(draft, table)
    skipped = [f"Skipped {name}: {why}." for name, why in report.skipped.items()]
    return [f"Covariates from {path}: {listed(fresh.columns)}.", *skipped, *report.notes]
