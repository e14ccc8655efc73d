"""Describes scans, for finders to yield and the loader to take. Nothing here touches the store.

A `Scan` says whose it is, which files it has, and how to open them. The functions build one from
files, change how it is read, tell whether its files have changed, and keep the chosen participants.
"""

import hashlib
import json
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from brainlake.errors import BrainlakeError, FormatError, unknown_name
from brainlake.formats.image import Image, ReadOptions
from brainlake.formats.registry import files_of, open_image
from brainlake.spaces.base import Space
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.structures import VertexSpace
from brainlake.store.identifiers import Entities, match_keys, participant_key

Texts = str | Collection[str]
# Held while a file that many scans share is summed, so that only one thread reads it.
_SHARING = threading.Lock()


@dataclass(frozen=True)
class Scan:
    """One scan that has not been read yet: whose it is, its files, and how to open them."""

    entities: Entities
    files: tuple[Path, ...]
    # Runs in a task, so it must pickle. Its errors give a reason without the file's name.
    open: Callable[[], Image]
    # How the files are read. A stored scan is replaced when this changes.
    recipe: str = ""
    # For one of many scans in a file: the checksum of its own part.
    own_checksum: str | None = None
    # For one of many scans in a file that is too large to take apart for that.
    shares_files: bool = False
    # The producer's brain mask, outside which the scan's values do not count as signal.
    mask: Path | None = None

    @property
    def source(self) -> str:
        """The files' absolute paths, one a line, as the store records them."""
        return "\n".join(str(path.absolute()) for path in self.files)

    @property
    def name(self) -> str:
        """The scan's name in messages: its files, and its label if they hold other scans too."""
        files = join_paths(self.files)
        return (
            f"{files} ({self.entities.label})" if self.own_checksum or self.shares_files else files
        )

    def stamp(self) -> str:
        """Return text that changes whenever a file may have changed, without reading any."""
        return self.own_checksum or stamp_of(self.files)

    def checksum(self) -> str:
        """Return the SHA-256 of the files' bytes, one after another, or of the scan's own part."""
        if self.own_checksum:
            return self.own_checksum
        if self.shares_files:
            with _SHARING:
                return _shared_checksum(self.files, self.stamp())
        return _checksum(self.files)

    def signal(self) -> tuple[Space, np.ndarray]:
        """Return the scan's own space, and mark the locations in it that are worth storing."""
        image = open_image(self.mask) if self.mask else self.open()
        marked = np.zeros(image.space.size, bool)
        for piece in image.read():
            marked |= image.space.signal(piece)
        return image.space, marked


@dataclass
class Found:
    """The scans of one measure, and what was noticed while finding them."""

    scans: list[Scan] = field(default_factory=list)
    odd: dict[str, str] = field(default_factory=dict)  # reasons, by file
    notes: list[str] = field(default_factory=list)
    whose: dict[str, Entities] = field(default_factory=dict)  # of the odd files, where known
    summaries: list[tuple[Entities, dict[str, float]]] = field(default_factory=list)
    mesh: tuple[Path, ...] = ()  # the producer's, for a new measure
    # Scans of participants who were not asked for. They help to settle a new measure's space.
    others: list[Scan] = field(default_factory=list)

    def refuse(self, who: Entities, name: str, reason: str) -> None:
        """Record files as odd, which means that they cannot be used, with the reason."""
        self.odd[name], self.whose[name] = reason, who


class RegionNames:
    """A look-up table of region names by number.

    Unnamed regions take its names in order, and others by their numbers.
    """

    def __init__(self, labels: Mapping[int, str]) -> None:
        names = list(labels.values())
        self.labels = {
            str(k): n if names.count(n) == 1 else f"{n} ({k})" for k, n in labels.items()
        }
        self.digest = hashlib.sha256(repr(self.labels).encode()).hexdigest()[:16]

    def applied_to(self, scan: Scan) -> Scan:
        """Return the scan with its regions renamed as it is read."""
        return replace(
            adjust_image(scan, self._rename), recipe=f"{scan.recipe} labels {self.digest}"
        )

    def _rename(self, image: Image) -> Image:
        regions = image.space.regions if isinstance(image.space, EdgeSpace) else image.space
        if not isinstance(regions, RegionSpace):
            raise FormatError(f"holds {regions.plural}, but --labels names regions")
        names = [self.labels.get(name, name) for name in regions.names]
        if regions.numbered:
            names = list(self.labels.values())
            if len(names) != regions.size:
                names = [name for key, name in self.labels.items() if key != "0"]
            if len(names) != regions.size:
                raise FormatError(f"has {regions.size} regions, but its labels name {len(names)}")
        named = RegionSpace(tuple(names))
        return replace(image, space=EdgeSpace(named) if regions is not image.space else named)


def file_scan(entities: Entities, path: Path, options: ReadOptions) -> Scan:
    """Describe a scan that is one image."""
    return Scan(entities, files_of(path), partial(open_image, path, options), _recipe_of(options))


def hemispheres_scan(entities: Entities, paths: dict[str, Path], options: ReadOptions) -> Scan:
    """Describe one scan that has a file per hemisphere, under "left" and "right"."""
    sides = sorted(paths)
    files = tuple(file for side in sides for file in files_of(paths[side]))
    parts = [(paths[side], replace(options, hemisphere=side)) for side in sides]
    return Scan(entities, files, partial(_open_hemispheres, parts), _recipe_of(options))


def adjust_image(scan: Scan, change: Callable[[Image], Image]) -> Scan:
    """Return the scan with `change` applied to its image. It runs in a task, so must pickle."""
    return replace(scan, open=partial(_open, scan.open, change))


def take_locations(image: Image, space: Space, positions: np.ndarray) -> Image:
    """Return the image at these positions only, which make up `space`."""
    return replace(image, space=space, read=lambda: (piece[:, positions] for piece in image.read()))


def chosen_participants(
    labels: Collection[str], present: Iterable[Entities], must_exist: bool = True
) -> set[str]:
    """Return the keys of those present whom the labels name, with or without `sub-`."""
    keys = {who.key[0] for who in present}
    pairs = match_keys(map(participant_key, labels), keys)
    for label in labels:
        if must_exist and participant_key(label) not in pairs:
            raise BrainlakeError(unknown_name("participant", participant_key(label), sorted(keys)))
    return set(pairs.values())


def keep_participants(found: Found, keys: Collection[str]) -> Found:
    """Keep what belongs to the participants with these keys. The other scans become `others`."""

    def wanted(who: Entities | None) -> bool:
        return who is None or who.key[0] in keys

    return replace(
        found,
        scans=[scan for scan in found.scans if wanted(scan.entities)],
        others=[scan for scan in found.scans if not wanted(scan.entities)],
        odd={name: why for name, why in found.odd.items() if wanted(found.whose.get(name))},
        summaries=[summary for summary in found.summaries if wanted(summary[0])],
    )


def as_texts(given: Texts) -> list[str]:
    """Turn one value or several into a list of text.

    In Python, people also give numbers: ``na_values=-9999``.
    """
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(text) for text in (given if several else [given])]


def stamp_of(files: Sequence[Path]) -> str:
    """Return the files' sizes and times as text."""
    found = [path.stat() for path in files]
    return " ".join(f"{s.st_size}:{s.st_mtime_ns}:{s.st_ctime_ns}" for s in found)


def unless_unreadable(read: Callable[[], str]) -> str | None:
    """Return a stamp or checksum from `read`, or None if a file cannot be read."""
    try:
        return read()
    except OSError:
        return None


def join_paths(files: Iterable[Path]) -> str:
    """Name the files of one scan in a message."""
    return " + ".join(map(str, files))


def _checksum(files: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


@lru_cache(maxsize=16)
def _shared_checksum(files: tuple[Path, ...], stamp: str) -> str:
    """Sum a file of many scans once. `stamp` serves only as a key of the cache."""
    return _checksum(files)


def _recipe_of(options: ReadOptions) -> str:
    """Return the options as the text that the store keeps, to tell when they change."""
    given = {key: value for key, value in vars(options).items() if value is not None}
    given.pop("mesh_sizes", None)
    return json.dumps(given, sort_keys=True, default=str) if given else ""


def _open_hemispheres(parts: Sequence[tuple[Path, ReadOptions]]) -> Image:
    images = []
    for path, options in parts:
        try:
            images.append(open_image(path, options))
        except BrainlakeError as error:
            raise FormatError(f"the {options.hemisphere} file {error}") from error
    space = _side_by_side([image.space for image in images])
    if len({image.n_frames for image in images}) > 1:
        raise FormatError("has hemispheres with different numbers of frames")

    def read() -> Iterator[np.ndarray]:
        yield np.concatenate([image.values() for image in images], axis=1)

    return replace(images[0], space=space, read=read, read_frame=None)


def _side_by_side(spaces: Sequence[Any]) -> Space:
    if all(isinstance(space, RegionSpace) for space in spaces):
        return RegionSpace(tuple(name for space in spaces for name in space.names))
    for space in spaces:
        if not isinstance(space, VertexSpace):
            raise FormatError(f"holds {space.plural}, but {{hemi}} is for surfaces and regions")
    return _whole(tuple(pair for space in spaces for pair in space.mesh_sizes.items()))


@lru_cache(maxsize=4)
def _whole(sizes: tuple[tuple[str, int], ...]) -> VertexSpace:
    return VertexSpace.whole(dict(sizes))


def _open(plain: Callable[[], Image], change: Callable[[Image], Image]) -> Image:
    return change(plain())
