"""The one filled sheet of a workbook, as rows of text."""

import io
import re
import zipfile

from brainlake.errors import FormatError, listed

MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]{0,200}?\br=["']([A-Z]{1,7})(\d{1,10})["']""")


def spreadsheet_rows(raw: bytes, max_bytes: int, max_cells: int) -> list[list[str]]:
    from python_calamine import CalamineWorkbook

    if raw.startswith(MAGIC[0]):
        _check_extent(raw, max_bytes, max_cells)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    filled = {name: sheet for name, sheet in sheets.items() if sheet.height}
    if len(filled) > 1:
        raise FormatError(f"has several sheets ({listed(filled)}). Save the one you mean alone")
    rows = [row for sheet in filled.values() for row in sheet.to_python(skip_empty_area=False)]
    return [[_cell_text(cell) for cell in row] for row in rows]


def _check_extent(raw: bytes, max_bytes: int, max_cells: int) -> None:
    """A sheet is loaded as a full rectangle, so one far-off cell could take all memory."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > max_bytes:
            raise FormatError(f"unpacks past the limit for tables, {max_bytes // 2**20} MiB")
        for name in filter(lambda name: "worksheets/" in name, archive.namelist()):
            last_column, height = (0, b""), 0
            for cell in _CELL.finditer(archive.read(name)):
                last_column = max(last_column, (len(cell[1]), cell[1]))
                height = max(height, int(cell[2]))
            letters = last_column[1]
            width = sum((letter - 64) * 26**n for n, letter in enumerate(reversed(letters)))
            if width * height > max_cells:
                raise FormatError(
                    f"reaches to column {letters.decode()} and row {height:,}, past the limit of "
                    f"{max_cells:,} cells. Delete the stray cells"
                )


def _cell_text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
