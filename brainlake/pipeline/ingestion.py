"""From what the user points at to the finder that understands it."""

import math
import os
from collections.abc import Collection, Sequence
from pathlib import Path

from brainlake.errors import BrainlakeError, listed
from brainlake.formats.image import ReadOptions
from brainlake.formats.numeric_text import LAYOUTS, open_numeric_text
from brainlake.formats.registry import READERS
from brainlake.ingest.loader import LoadOptions, load_measure
from brainlake.ingest.pattern import find_by_patterns, is_pattern
from brainlake.ingest.region_tables import find_in_tables
from brainlake.ingest.report import IngestReport
from brainlake.pipeline.masks import PathLike, as_paths
from brainlake.pipeline.runner import Runner
from brainlake.store.layout import as_root


def add_scans(
    store: PathLike,
    sources: PathLike | Sequence[PathLike],
    *,
    name: str,
    mask: PathLike | Sequence[PathLike] | None = None,
    mesh: PathLike | Sequence[PathLike] | None = None,
    tr: float | None = None,
    units: str | None = None,
    map: str | int | None = None,
    layout: str | None = None,
    id_column: str | None = None,
    session_column: str | None = None,
    columns: str | Sequence[str] = (),
    na_values: Collection[str] = (),
    skip_bad: bool = False,
    overwrite: bool = False,
    dry_run: bool = False,
    memory: str | int | None = None,
    workers: int | None = None,
) -> IngestReport:
    """Bring scans into one measure of a store, creating either if need be.

    ``sources`` are patterns such as ``"maps/{subject}_gm.nii.gz"``, or wide region tables.
    New scans are added, changed ones replaced and the rest skipped. The options are those
    of ``brainlake ingest``.
    """
    texts = [
        os.fspath(s) for s in ([sources] if isinstance(sources, str | os.PathLike) else sources)
    ]
    if tr is not None and not 0 < tr < math.inf:
        raise BrainlakeError(f"--tr must be a positive number of seconds, not {tr}.")
    if layout not in (None, *LAYOUTS):
        raise BrainlakeError(f"--layout must be one of {listed(LAYOUTS)}, not {layout!r}.")
    runner = Runner(memory, workers)
    if any(is_pattern(text) for text in texts):
        _refuse("patterns", id_column=id_column, session_column=session_column, columns=columns)
        _refuse("patterns", na_values=na_values)
        found = find_by_patterns(texts, ReadOptions(layout, None if map is None else str(map)))
    else:
        _check_tables(texts)
        _refuse("tables", map=map, layout=layout)
        patterns = [columns] if isinstance(columns, str) else columns
        missing = [na_values] if isinstance(na_values, str) else [str(v) for v in na_values]
        found = find_in_tables(as_paths(texts), id_column, session_column, patterns, missing)
    attrs = {"units": units} if units else {}
    options = LoadOptions(as_paths(mask), as_paths(mesh), tr, attrs, skip_bad, overwrite, dry_run)
    return load_measure(as_root(store), name, found, options, runner)


def _refuse(kind: str, **options: object) -> None:
    if given := [f"--{name.replace('_', '-')}" for name, value in options.items() if value]:
        raise BrainlakeError(f"{listed(given)} does not apply to {kind}.")


def _check_tables(texts: Sequence[str]) -> None:
    images = tuple(suffix for suffix, reader in READERS.items() if reader is not open_numeric_text)
    for text in texts:
        if text.lower().endswith(images) or Path(text).is_dir():
            raise BrainlakeError(
                f"{text} is not a table. Give images as a pattern that says where the ID is, in "
                "quotes so that the shell leaves it alone: 'maps/{subject}_gm.nii.gz'."
            )
