"""The `qc` function, and the table of metrics, flags and ratings that it makes of a measure."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from brainlake.errors import BrainlakeError
from brainlake.formats.paths import PathLike
from brainlake.pipeline.execution.runner import Runner
from brainlake.pipeline.qc.metrics import update_metrics
from brainlake.pipeline.qc.rules import apply_rules, oddities, rule_table
from brainlake.pipeline.study import Study
from brainlake.store.attachments.items import entities_in
from brainlake.store.attachments.metrics import metrics_for
from brainlake.store.measures.reading import StoredMeasure, open_measure
from brainlake.store.participants import read_participants
from brainlake.store.qc.metrics import RuleSet, load_metrics, load_rules, save_rules
from brainlake.store.qc.ratings import Rating, verdicts
from brainlake.store.selection.scans import scan_table
from brainlake.store.selection.where import select_rows


@dataclass(frozen=True, eq=False)
class Assessment:
    """The QC metrics of a measure's scans, and what the rules make of them.

    Every table has one row per stored scan, in the stored order.
    """

    scans: pd.DataFrame  # entities and covariates
    metrics: pd.DataFrame
    computed: list[str]  # the metrics that are brainlake's own; the rest are the producer's
    score: np.ndarray  # the largest of a scan's oddities; NaN if it has not been scored
    reasons: list[list[str]]
    flagged_cells: set[tuple[int, str]]
    without_metrics: int  # scans added or replaced since the metrics were computed

    @cached_property
    def medians(self) -> pd.Series:
        return self.metrics.median()

    @cached_property
    def worst_first(self) -> np.ndarray:
        """The rows in order: flagged scans first, then by falling score."""
        flagged = np.array([bool(reasons) for reasons in self.reasons])
        return np.lexsort((-np.nan_to_num(self.score, nan=-np.inf), ~flagged))

    def table(self, standing: dict[str, list[Rating]]) -> pd.DataFrame:
        """Return scores, flags, ratings and metrics, worst first.

        `standing` holds each scan's ratings, of which the first is shown.
        """
        held = [standing.get(label, [None])[0] for label in self.scans["subject"]]
        columns = {
            "subject": self.scans["subject"],
            "score": self.score,
            "flags": ["; ".join(reasons) for reasons in self.reasons],
            **{
                field: [getattr(rating, field, "") for rating in held]
                for field in ("verdict", "rater", "note")
            },
        }
        return pd.concat([pd.DataFrame(columns), self.metrics], axis=1).iloc[self.worst_first]


def assess(measure: StoredMeasure, scans: pd.DataFrame, saved: xr.Dataset | None) -> Assessment:
    """Apply the store's rules to stored metrics. No scan is read."""
    own, has_metrics = pd.DataFrame(index=scans.index), np.zeros(len(scans), bool)
    if saved is not None:
        keys = ["subject", "values_checksum"]
        stored = pd.DataFrame({c: saved[c].values for c in (*keys, *saved.attrs["metrics"])})
        own = scans[keys].merge(stored, "left", keys, indicator=True).drop(columns=keys)
        has_metrics = (own.pop("_merge") == "both").to_numpy()
    metrics = pd.concat([own, metrics_for(measure.root, entities_in(measure.scans))], axis=1)
    reasons: list[list[str]] = [[] for _ in range(len(scans))]
    cells = set()
    for flag in apply_rules(load_rules(measure.root), metrics, scans):
        reasons[flag.row].append(flag.reason)
        cells |= {(flag.row, column) for column in flag.columns}
    score = oddities(metrics).max(axis=1).to_numpy(np.float64)
    return Assessment(scans, metrics, list(own), score, reasons, cells, int((~has_metrics).sum()))


def assess_stored(measure: StoredMeasure) -> Assessment:
    """Assess a measure from the covariates and metrics that its store holds."""
    scans = scan_table(measure, read_participants(measure.root))
    return assess(measure, scans, load_metrics(measure))


def qc(
    store: PathLike,
    measures: str | Sequence[str] | None = None,
    *,
    rule: str | Sequence[str] | None = None,
    default_rules: bool | None = None,
    memory: str | int | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Compute and store QC metrics, and flag scans. A flag excludes nothing; a rating does.

    A measure whose scans and confounds have not changed keeps its stored metrics.

    Parameters
    ----------
    measures
        By default, all.
    rule
        Conditions that flag a scan, such as ``"mean_fd > 0.3"``. They replace the study's own
        rules, and are kept for later calls and for the app.
    default_rules
        Whether PhiPipe's rules and those for unusual scans apply. Also kept.

    Returns
    -------
    DataFrame
        A row per scan, by measure and worst first: ``measure``, ``subject``, ``score``,
        ``flags``, the standing ``verdict``, ``rater`` and ``note``, then the metrics.
    """
    study, runner = Study(store), Runner(memory, workers)
    names = [measures] if isinstance(measures, str) else list(measures or study.measures)
    if not names:
        raise BrainlakeError(f"{study.path} has no measures yet. `brainlake ingest` adds them.")
    opened = {name: open_measure(study.path, name, locations=True) for name in names}
    for measure in opened.values():
        update_metrics(measure, runner)
    if rule is not None or default_rules is not None:
        kept = load_rules(study.path)
        own = kept.own if rule is None else ((rule,) if isinstance(rule, str) else tuple(rule))
        own = tuple(text for text in own if text.strip())
        _check_rules(own if rule is not None else (), list(opened.values()))
        defaults = kept.defaults if default_rules is None else default_rules
        save_rules(study.path, RuleSet(own, defaults))
    tables = {name: assess_stored(m).table(verdicts(m)) for name, m in opened.items()}
    return pd.concat(tables, names=["measure"]).reset_index(0).reset_index(drop=True)


def _check_rules(rules: Sequence[str], measures: list[StoredMeasure]) -> None:
    """Refuse a rule that fits no measure: it would flag nothing, and look as if all were well."""
    tables = [rule_table(found.metrics, found.scans) for found in map(assess_stored, measures)]
    for rule in rules:
        errors = []
        for table in tables:
            try:
                select_rows(table, rule)
            except BrainlakeError as error:
                errors.append(str(error).replace("--where", "--rule"))
        if len(errors) == len(tables):
            raise BrainlakeError(f"The rules were not changed. {max(errors, key=len)}")
