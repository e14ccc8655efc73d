"""Look-up tables from label numbers to names: FreeSurfer's, BIDS's, or BrainSuite's XML."""

import re
from pathlib import Path
from xml.etree import ElementTree

from brainlake.errors import FormatError, warn
from brainlake.formats.faults import reading
from brainlake.formats.text.cells import read_cells
from brainlake.formats.text.decoding import plain_name
from brainlake.formats.text.numbers import to_number

_NUMBER_COLUMNS = ("index", "id", "key", "number", "label")
_NAME_COLUMNS = ("name", "labelname", "region", "label")


def read_label_names(path: Path) -> dict[int, str]:
    names: dict[int, str] = {}
    with reading(path):
        for key, name in _from_xml(path) if path.suffix.lower() == ".xml" else _from_rows(path):
            if names.setdefault(key, name) != name:
                raise FormatError(f"names label {key} twice: {names[key]!r} and {name!r}")
        if not names:
            raise FormatError("names no label. Each row needs a number and a name: 17 Hippocampus")
    return names


def _from_xml(path: Path) -> list[tuple[int, str]]:
    labels = ElementTree.parse(path).iter("label")
    return [(int(label.attrib["id"]), label.attrib["fullname"]) for label in labels]


def _from_rows(path: Path) -> list[tuple[int, str]]:
    cells, found = read_cells(path), []
    number, name = 0, 1
    for note in cells.notes:
        warn(f"{path}: {note}")
    for line, row in zip(cells.lines, cells.rows, strict=True):
        # A table may begin its rows with a colour.
        if row[0].startswith("#") and not (number and re.fullmatch(r"#[\da-fA-F]{3,8}", row[0])):
            continue
        if cells.delimiter == " " or re.match(r"\d+\s+\S", row[0]):
            row = _number_and_words(" ".join(row).split())
        key = to_number(row[number]) if len(row) > max(number, name) else None
        if key is not None and float(key).is_integer() and row[name]:
            found.append((int(key), " ".join(row[name].split())))
        elif found or key is not None or row[0].isdecimal():
            raise FormatError(f"has no whole number and name on line {line}")
        else:
            titles = [plain_name(cell) for cell in row]
            number = next((titles.index(t) for t in _NUMBER_COLUMNS if t in titles), 0)
            titles[number] = ""
            name = next((titles.index(t) for t in _NAME_COLUMNS if t in titles), number + 1)
            if titles[name : name + 1] in (["color"], ["colour"]):
                raise FormatError("has no column of names")
    return found


def _number_and_words(words: list[str]) -> list[str]:
    """Split a row into its number and its name, without the RGBA colour that FreeSurfer adds."""
    coloured = len(words) > 5 and all(word.isdecimal() for word in words[-4:])
    return [words[0], " ".join(words[1 : -4 if coloured else None])]
