"""MRIQC: image quality metrics, from each scan's JSON file or else the group tables."""

from functools import partial
from pathlib import Path

import numpy as np

from brainlake.formats.side_files.sidecars import numeric_fields, read_sidecar
from brainlake.formats.text.decoding import first_letters
from brainlake.formats.text.tables import parse_table
from brainlake.ingest.attachments import metrics
from brainlake.ingest.listing.bids import BidsFile, datasets_of, describe_figures
from brainlake.ingest.listing.descriptions import Descriptions, named
from brainlake.ingest.listing.tree import Tree
from brainlake.store.identifiers import entities_of

TITLE = "MRIQC"
_KINDS = ("T1w", "T2w", "bold", "dwi")
_GROUP_TABLE = rf"group_(?P<kind>{'|'.join(_KINDS)})\.tsv"
# The metrics that models usually control for. They become covariates too.
_COVARIATES = {
    "T1w": ("cjv", "cnr", "efc", "fber", "snr_total", "qi_1", "wm2max"),
    "bold": ("fd_mean", "tsnr"),
}


def detect(tree: Tree) -> str | None:
    return TITLE if tree.any("", _GROUP_TABLE) or _datasets(tree) else None


def describe(tree: Tree) -> Descriptions:
    for files in _datasets(tree):
        for file in filter(_has_metrics, files):
            covariate = partial(_covariate, file.suffix, file.who.task)
            read = partial(_read_json, file.path)
            yield metrics(file.who, file.suffix, file.path, read, covariate)
        yield from describe_figures(files)
    for path, fields in tree.find("", _GROUP_TABLE):
        for label, values in (tree.peek(path, _read_group) or {}).items():
            who = entities_of(label)
            covariate = partial(_covariate, fields["kind"], who.task)
            yield metrics(who, fields["kind"], path, partial(dict, values), covariate, rank=1)


def _has_metrics(file: BidsFile) -> bool:
    return file.suffix in _KINDS and file.extension == ".json"


def _datasets(tree: Tree) -> list[list[BidsFile]]:
    """Return the files of each of MRIQC's datasets.

    One without a description is told by its content, since its files are named as the sidecars of
    raw data are.
    """

    def is_mriqc(files: list[BidsFile]) -> bool:
        present = [file.path for file in files if _has_metrics(file) and tree.has(file.path)]
        return any('"bids_meta"' in first_letters(path, 2**16) for path in present[:3])

    undescribed = filter(is_mriqc, datasets_of(tree, "").values())
    return [*datasets_of(tree, "mriqc").values(), *undescribed]


def _covariate(kind: str, task: str, metric: str) -> str | None:
    return named(metric, task) if metric in _COVARIATES.get(kind, ()) else None


def _read_json(path: Path) -> dict[str, float]:
    return numeric_fields(read_sidecar(path))


def _read_group(path: Path) -> dict[str, dict[str, float]]:
    table = parse_table(path)
    labels = table.require("bids_name")
    numeric = [c for c in table.columns if c != labels and np.isfinite(table.numbers(c)[0]).any()]
    columns = {name: table.all_numbers(name).tolist() for name in numeric}
    return {
        label: {name: values[row] for name, values in columns.items()}
        for row, label in enumerate(table.columns[labels])
    }
