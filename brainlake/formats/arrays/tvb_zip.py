"""Connectivity zips of TheVirtualBrain, also nested inside TVB-UKBB's inputs."""

import bz2
import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from brainlake.errors import FormatError, listed
from brainlake.formats.arrays.axes import array_image
from brainlake.formats.arrays.numeric_text import numbers_in
from brainlake.formats.image import Image, ReadOptions
from brainlake.formats.text.cells import cells_of
from brainlake.formats.text.decoding import MAX_TEXT_BYTES, decode

MAX_NESTING = 3
MAX_MEMBERS = 10_000
Members = dict[str, Callable[[], bytes]]


def open_tvb_zip(path: Path, options: ReadOptions) -> Image:
    """Open the weights, or the member that `variable` names, on the regions of the centres file."""
    wanted = options.variable or "weights"
    with ExitStack() as stack:
        members = _members(path, stack)
        if wanted not in members:
            raise FormatError(f"has no {wanted}.txt. Pick with --variable: {listed(members)}")
        values = numbers_in(cells_of(members[wanted]())).values
        names = _region_names(members)
    if names and len(names) != values.shape[1]:
        raise FormatError(f"has {len(names)} centres, but {values.shape[1]} columns of {wanted}")
    if wanted in ("weights", "tract_lengths"):
        options = replace(options, layout="matrix")
    return array_image(path, values.shape, lambda: values, options, names)


def zip_contents(path: Path) -> tuple[list[str], list[str] | None]:
    """Return the names of the members without folders and suffixes, and those of the regions."""
    with ExitStack() as stack:
        members = _members(path, stack)
        return list(members), _region_names(members)


def _region_names(members: Members) -> list[str] | None:
    read = members.get("centres") or members.get("centers")
    lines = decode(read())[0].split("\n") if read else []
    return [line.split()[0] for line in lines if line.strip() and line[0] != "#"] or None


def _members(path: Path, stack: ExitStack) -> Members:
    if not zipfile.is_zipfile(path):
        raise FormatError("is not a zip file, or is cut short")
    members: Members = {}
    for name, read in _walk(stack.enter_context(zipfile.ZipFile(path)), _Allowance(), 1):
        if members.setdefault(name, read) is not read:
            raise FormatError(f"has several members called {name}")
    return members


class _Allowance:
    """How many members and bytes may still be unpacked.

    A zip shares it with those inside it, so that nesting cannot multiply the limits.
    """

    members, size = MAX_MEMBERS, MAX_TEXT_BYTES

    def spend(self, members: int = 0, size: int = 0) -> None:
        self.members, self.size = self.members - members, self.size - size
        if min(self.members, self.size) < 0:
            most = f"{MAX_MEMBERS:,} members and {MAX_TEXT_BYTES // 2**20} MiB"
            raise FormatError(f"unpacks past the limit of {most}")


def _walk(
    archive: zipfile.ZipFile, allowance: _Allowance, depth: int
) -> Iterator[tuple[str, Callable[[], bytes]]]:
    if depth > MAX_NESTING:
        raise FormatError(f"has zips inside zips, past the limit of {MAX_NESTING} levels")
    allowance.spend(members=len(archive.infolist()))
    for member in archive.infolist():
        name, read = PurePosixPath(member.filename).name, partial(_read, archive, member, allowance)
        if name.endswith(".zip") and not name.startswith("."):
            yield from _walk(zipfile.ZipFile(io.BytesIO(read())), allowance, depth + 1)
        elif name.endswith((".txt", ".txt.bz2")) and not name.startswith("."):
            yield name.removesuffix(".bz2").removesuffix(".txt"), read


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo, allowance: _Allowance) -> bytes:
    allowance.spend(size=member.file_size)
    with archive.open(member) as file:
        raw = file.read(member.file_size)
    if member.filename.endswith(".bz2"):
        with bz2.open(io.BytesIO(raw)) as file:
            pieces = []
            while piece := file.read(2**20):
                allowance.spend(size=len(piece))
                pieces.append(piece)
        return b"".join(pieces)
    return raw
