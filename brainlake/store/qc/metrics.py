"""Computed QC metrics with their group maps, and the study's own rules."""

from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from brainlake.store import layout
from brainlake.store.disk.commit import drafting
from brainlake.store.disk.groups import open_group, publish_dataset, read_dataset
from brainlake.store.measures.reading import StoredMeasure

RULES = "qc/rules"


def metrics_group(measure: str) -> str:
    return f"qc/scores.{measure}"


def save_metrics(measure: StoredMeasure, metrics: xr.Dataset) -> None:
    with drafting(measure.root, metrics_group(measure.name)) as draft:
        publish_dataset(draft, metrics.assign_attrs(lineage=measure.attrs["lineage"]))


def load_metrics(measure: StoredMeasure) -> xr.Dataset | None:
    """Read a measure's QC metrics, or return None if it has none.

    They count as none if the measure was rebuilt since, perhaps on other locations.
    """
    if not layout.has_group(measure.root, metrics_group(measure.name)):
        return None
    metrics = read_dataset(measure.root, metrics_group(measure.name))
    return metrics if metrics.attrs["lineage"] == measure.attrs["lineage"] else None


@dataclass(frozen=True)
class RuleSet:
    """The rules that flag scans: the study's own, and whether the built-in ones apply too."""

    own: tuple[str, ...] = ()
    defaults: bool = True


def save_rules(root: Path, rules: RuleSet) -> None:
    with drafting(root, RULES) as draft:
        draft.publish({"rules": list(rules.own), "defaults": rules.defaults})


def load_rules(root: Path) -> RuleSet:
    if not layout.has_group(root, RULES):
        return RuleSet()
    attrs = open_group(root, RULES).attrs
    return RuleSet(tuple(attrs["rules"]), attrs["defaults"])
