"""One listing of a folder, which every producer searches by name."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from brainlake.errors import BrainlakeError
from brainlake.formats.faults import check_present, explained
from brainlake.ingest.scans import RegionNames
from brainlake.store.identifiers import Entities, entities_of

T = TypeVar("T")
MAX_FILES = 20_000_000
MAX_DEPTH = 16


@dataclass(eq=False)
class Tree:
    """The names of all files under a folder, and what was learnt by opening some of them."""

    root: Path
    folders: dict[str, list[str]]  # the names of the files, by absolute folder
    absent: set[str]  # links to files that are not downloaded
    unlisted: dict[str, str]  # folders that could not be searched, with reasons
    # What the user says, since the files do not.
    labels: RegionNames | None = None
    ids: list[Entities] | None = None
    # Files that were opened to learn what they hold, with the reason if that failed.
    peeked: dict[Path, str | None] = field(default_factory=dict)
    _matching: dict[str, list[tuple[str, dict[str, str]]]] = field(default_factory=dict)

    def find(self, folder: str, name: str) -> Iterator[tuple[Path, dict[str, str]]]:
        """Yield the files whose name, and the end of whose folder, match regular expressions.

        With each path come the named groups of both.
        """
        if folder not in self._matching:
            ending = re.compile(f"/(?:{folder})$" if folder else "")
            matches = ((path, ending.search(path)) for path in self.folders)
            self._matching[folder] = [(path, m.groupdict("")) for path, m in matches if m]
        expression = re.compile(name)
        for path, fields in self._matching[folder]:
            for match in filter(None, map(expression.fullmatch, self.folders[path])):
                yield Path(path, match[0]), fields | match.groupdict("")

    def any(self, folder: str, name: str) -> bool:
        """Return whether `find` would yield anything."""
        return next(self.find(folder, name), None) is not None

    def has(self, path: Path) -> bool:
        """Return whether the file is there, and downloaded."""
        return path.name in self.folders.get(str(path.parent), ()) and str(path) not in self.absent

    def beside(self, path: Path, name: str) -> Path | None:
        """Return the file of this name in the same folder as `path`, if the tree has it."""
        return sibling if self.has(sibling := path.parent / name) else None

    def peek(self, path: Path, read: Callable[[Path], T]) -> T | None:
        """Return what `read` makes of a file. If that fails, record the reason and return None."""
        try:
            with explained():
                check_present(path)
                content = read(path)
        except BrainlakeError as error:
            self.peeked[path] = str(error).removeprefix(f"{path} ")
            return None
        self.peeked.setdefault(path, None)
        return content


def list_tree(root: Path) -> Tree:
    """List every file under a folder.

    Links to folders are followed, each once. Hidden entries and Zarr stores are passed over.
    """
    if not root.is_dir():
        raise BrainlakeError(f"There is no folder {root}.")
    tree = Tree(Path(os.path.abspath(root)), {}, set(), {})  # noqa: PTH100
    waiting, seen, count = [(str(tree.root), 0)], set(), 0
    linked: list[tuple[str, int]] = []
    while waiting or linked:
        # Links come last, so that a folder which has two names is listed under its own.
        folder, depth = (waiting or linked).pop()
        try:
            status = os.stat(folder)  # noqa: PTH116
            if (status.st_dev, status.st_ino) in seen:
                continue
            seen.add((status.st_dev, status.st_ino))
            with os.scandir(folder) as found:
                entries = sorted((e for e in found if e.name[0] != "."), key=lambda e: e.name)
        except OSError as error:
            tree.unlisted[folder] = f"cannot be listed ({error.strerror})"
            continue
        if any(entry.name == "zarr.json" for entry in entries):
            continue
        names = tree.folders[folder] = []
        for entry in entries:
            if entry.is_symlink() and not os.path.exists(entry.path):  # noqa: PTH110
                tree.absent.add(entry.path)
            if entry.path in tree.absent or not entry.is_dir():
                names.append(entry.name)
            elif depth == MAX_DEPTH:
                tree.unlisted[entry.path] = f"lies more than {MAX_DEPTH} folders deep"
            else:
                (linked if entry.is_symlink() else waiting).append((entry.path, depth + 1))
        count += len(entries)
        if count > MAX_FILES:
            raise BrainlakeError(f"{root} has over {MAX_FILES:,} files. Give a folder inside it.")
    tree.folders = dict(sorted(tree.folders.items()))
    return tree


def owner_of(folder: Path, **known: str) -> Entities:
    """Tell whose folder this is from its name: `01`, `sub-01_ses-2`, or `sub-01/ses-2`."""
    if folder.name.startswith("ses-"):
        return entities_of(folder.parent.name, **{"ses": folder.name} | known)
    return entities_of(folder.name, **known)
