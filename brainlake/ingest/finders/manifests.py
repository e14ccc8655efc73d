"""Finds scans whose file names hold no ID: by a table of paths, or by a list for a 4-D stack."""

import json
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from brainlake.errors import BrainlakeError, FormatError, counted, listed
from brainlake.formats.faults import check_present, naming
from brainlake.formats.hemispheres import SPELLINGS
from brainlake.formats.image import Image, ReadOptions
from brainlake.formats.paths import as_path
from brainlake.formats.registry import files_of, open_image
from brainlake.formats.text.cells import read_cells
from brainlake.formats.text.numbers import is_missing
from brainlake.formats.text.tables import Table, read_table
from brainlake.ingest.finders.pattern import scans_of_files
from brainlake.ingest.participants.keyed_rows import ID_COLUMNS, row_entities
from brainlake.ingest.scans import Found, Scan
from brainlake.store.identifiers import Entities, entities_of

_PATH_COLUMNS = ("path", "file", "filename", "filepath", "image", "inputfile")
# What FSL's TBSS and VBM add to the names of their input files.
_FILE_ENDING = re.compile(r"(_FA|_struc(_GM)?)*\.(nii|nii\.gz|hdr|img)$")


def find_path_column(table: Table) -> str | None:
    """Find a column with a name such as `path`, whose cells all end in a file suffix."""
    column = table.find(_PATH_COLUMNS)
    cells = [cell for cell in table.columns[column] if not is_missing(cell)] if column else []
    return column if cells and all(re.search(r"\.\d?[A-Za-z]\w*$", c) for c in cells) else None


def find_in_manifests(
    tables: Sequence[Table],
    options: ReadOptions,
    path_column: str | None = None,
    id_column: str | None = None,
    session_column: str | None = None,
    na_values: Collection[str] = (),
) -> Found:
    """Find the scans that tables of paths and IDs list.

    A relative path starts at its table's folder, or else at the working one.
    """
    files, notes = [], []
    for table in tables:
        column = table.require(path_column or find_path_column(table) or "path")
        rest = replace(table, columns={k: v for k, v in table.columns.items() if k != column})
        if not rest.columns:
            raise FormatError(f"{table.path} has paths, but no column of IDs beside them.")
        *_, entities, said = row_entities(rest, id_column, session_column, na_values, per_scan=True)
        sides, lacking = table.find(("hemi", "hemisphere")), []
        for row, who in entities.items():
            cell, side = table.columns[column][row], table.columns[sides][row] if sides else ""
            if not is_missing(side) and side.lower() not in SPELLINGS:
                line = table.lines[row]
                raise FormatError(f"{table.path} has {side!r} on line {line}, not left or right.")
            if is_missing(cell, na_values):
                lacking.append(who.label)
            else:
                files.append((who, SPELLINGS.get(side.lower()), _located(cell, table.path)))
        notes += said
        if lacking:
            notes.append(f"{table.path}: no path is given for {listed(lacking)}.")
    if not files:
        raise FormatError(f"{listed(table.path for table in tables)} gives no path with an ID.")
    found = scans_of_files(files, options, "Tell them apart by a column session, task, run or hemi")
    uses = Counter(scan.files for scan in found.scans)
    for scan in found.scans:
        if uses[scan.files] > 1:
            found.refuse(scan.entities, scan.name, f"is listed for {uses[scan.files]} scans")
    return replace(found, notes=notes)


def _located(cell: str, table: Path) -> Path:
    given = as_path(cell)
    choices = table.parent / given, table.parent / cell.replace("\\", "/"), given
    return next((path for path in choices if path.exists() or path.is_symlink()), choices[0])


def read_ids(
    path: Path, id_column: str | None = None, encoding: str | None = None
) -> list[Entities]:
    """Read whose each volume of a stack is, in order.

    The file has one ID or input file name per line, or is a table with an ID column.
    """
    with naming(path):
        check_present(path)
        rows = [row for row in read_cells(path, encoding).rows if not row[0].startswith("#")]
    if id_column or any(any(row[1:]) for row in rows):
        table = read_table(path, encoding)
        ids = list(row_entities(table, id_column, None, per_scan=True)[2].values())
    else:
        names = [_FILE_ENDING.sub("", row[0].rpartition("/")[2]) for row in rows]
        headed = bool(names) and names[0].lower().replace(" ", "_") in ID_COLUMNS
        ids = [entities_of(name) for name in names[headed:]]
    counts = Counter(who.key for who in ids)
    if repeated := dict.fromkeys(who.label for who in ids if counts[who.key] > 1):
        raise FormatError(f"{path} lists some scans several times: {listed(repeated)}.")
    if not ids:
        raise FormatError(f"{path} lists no ID.")
    return ids


def stack_scans(path: Path, ids: Sequence[Entities], mask: Path | None = None) -> list[Scan]:
    """Describe each volume of a 4-D stack as a scan."""
    return [
        Scan(
            who,
            files_of(path),
            partial(_open_volume, path, frame, len(ids)),
            json.dumps({"volume": frame + 1, "of": len(ids)}),
            shares_files=True,
            mask=mask,
        )
        for frame, who in enumerate(ids)
    ]


def check_stack(path: Path, n_ids: int) -> Image:
    """Open a stack, and refuse it unless it has one volume per ID.

    An error's text is a reason that follows the file's name.
    """
    stack = open_image(path)
    if stack.read_frame is None:
        raise FormatError("is not a NIfTI or MGH stack, which --ids is for")
    if stack.n_frames != n_ids:
        found = counted(stack.n_frames, "volume")
        raise BrainlakeError(f"has {found}, but --ids lists {n_ids:,}. It needs one ID for each")
    return stack


def _open_volume(path: Path, frame: int, n_ids: int) -> Image:
    stack = check_stack(path, n_ids)
    read = stack.read_frame
    assert read is not None
    return Image(stack.space, lambda: iter([read(frame)]), notes=stack.notes)
