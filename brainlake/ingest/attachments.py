"""Describes confounds, QC metrics, pictures and stage codes, and stores those that are new."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from brainlake.errors import BrainlakeError
from brainlake.formats.faults import check_present, explained
from brainlake.formats.side_files.pictures import read_picture_file
from brainlake.ingest.scans import stamp_of, unless_unreadable
from brainlake.store import layout
from brainlake.store.attachments.confounds import CONFOUNDS, confounds_item
from brainlake.store.attachments.items import Item, Kind, keys_in, list_items, save_items
from brainlake.store.attachments.metrics import METRICS, metrics_item
from brainlake.store.attachments.pictures import PICTURES, picture_item
from brainlake.store.attachments.stages import STAGES, stages_item
from brainlake.store.identifiers import Entities
from brainlake.store.jobs.tasks import TaskRunner

NOUNS = {CONFOUNDS: "confounds", METRICS: "QC metrics", PICTURES: "pictures", STAGES: "stage codes"}
_BATCH_BYTES = 2**26
_PER_TASK = 16


@dataclass(frozen=True)
class Attachment:
    """A description of something that lies beside a scan: its files, and how to read them."""

    kind: Kind
    entities: Entities
    name: str
    files: tuple[Path, ...]
    # Gives a table of confounds, metrics by name, or stage codes. It runs in a task.
    read: Callable[[], Any]
    caption: str = ""
    stage: str = ""
    # The covariate that a metric also becomes, if any.
    covariate: Callable[[str], str | None] | None = None
    origin: str = ""
    rank: int = 0  # of several files with the same content, the lowest is read

    @property
    def key(self) -> tuple[str, ...]:
        """What identifies the item in the store, as `keys_in` gives it."""
        return *self.entities.key, self.origin, self.name


def confounds(who: Entities, files: Sequence[Path], read: Callable[[], pd.DataFrame]) -> Attachment:
    """Describe a scan's table of confounds."""
    return Attachment(CONFOUNDS, who, "", tuple(files), read)


def metrics(
    who: Entities,
    name: str,
    path: Path,
    read: Callable[[], Mapping[str, float]],
    covariate: Callable[[str], str | None] | None = None,
    rank: int = 0,
) -> Attachment:
    """Describe a scan's QC metrics.

    `covariate` maps a metric's name to the covariate that it also becomes, or to None. With `str`,
    every metric becomes one under its own name.
    """
    return Attachment(METRICS, who, name, (path,), read, covariate=covariate, rank=rank)


def picture(who: Entities, name: str, path: Path, caption: str = "", stage: str = "") -> Attachment:
    """Describe a QC picture of a scan."""
    read = partial(read_picture_file, path)
    return Attachment(PICTURES, who, name, (path,), read, caption or name.replace("_", " "), stage)


def stages(who: Entities, path: Path, read: Callable[[], str], rank: int = 0) -> Attachment:
    """Describe a scan's BrainSuite stage codes."""
    return Attachment(STAGES, who, "", (path,), read, rank=rank)


@dataclass
class Attached:
    """What `load_attachments` did with each attachment."""

    written: list[Attachment] = field(default_factory=list)
    unchanged: list[Attachment] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # reasons, by file


def load_attachments(
    root: Path, kind: Kind, given: Sequence[Attachment], runner: TaskRunner, dry_run: bool = False
) -> Attached:
    """Store the attachments whose files are new or changed, in one commit. Skip bad ones."""
    stored = {}
    if not layout.is_vacant(root):
        records = list_items(root, kind)
        stored = dict(zip(keys_in(records), records["source_stamp"], strict=True))
    result = Attached()
    due: list[Attachment] = []
    for attachment in given:
        stamp = partial(stamp_of, attachment.files)
        same = attachment.key in stored and stored[attachment.key] == (
            unless_unreadable(stamp) or ""
        )
        (result.unchanged if same else due).append(attachment)

    def items() -> Iterator[Item]:
        for batch in _batches(due):
            tasks = [batch[n : n + _PER_TASK] for n in range(0, len(batch), _PER_TASK)]
            outcomes = runner.map(_read_all, tasks, f"Reading {NOUNS[kind]}")
            for attachment, item in zip(batch, (o for task in outcomes for o in task), strict=True):
                if isinstance(item, str):
                    result.skipped[str(attachment.files[0])] = item
                else:
                    result.written.append(attachment)
                    yield item

    if dry_run:
        result.written = due
    elif due:
        save_items(root, kind, items())
    return result


def read_item(attachment: Attachment) -> Item | str:
    """Read an attachment into an item for the store, or return the reason why it cannot be."""
    who, origin, name = attachment.entities, attachment.origin, attachment.name
    try:
        with explained():
            check_present(attachment.files[0])
            stamp, content = stamp_of(attachment.files), attachment.read()
    except BrainlakeError as error:
        return str(error)
    if attachment.kind == CONFOUNDS:
        item = confounds_item(who, origin, content)
    elif attachment.kind == PICTURES:
        raw, media_type = content
        item = picture_item(
            who, origin, name, raw, attachment.caption, media_type, attachment.stage
        )
    elif attachment.kind == STAGES:
        item = stages_item(who, origin, content)
    elif content:
        item = metrics_item(who, origin, name, content)
    else:
        return "holds no numbers"
    source = "\n".join(str(path.absolute()) for path in attachment.files)
    return replace(item, source=source, source_stamp=stamp)


def _batches(due: Sequence[Attachment]) -> Iterator[list[Attachment]]:
    """Split attachments into runs whose files are small enough to hold in memory together."""
    batch: list[Attachment] = []
    files: set[Path] = set()
    size = 0
    for attachment in due:
        batch.append(attachment)
        size += sum(path.stat().st_size for path in set(attachment.files) - files if path.exists())
        files.update(attachment.files)
        if size > _BATCH_BYTES:
            yield batch
            batch, files, size = [], set(), 0
    yield batch


def _read_all(attachments: Sequence[Attachment]) -> list[Item | str]:
    return [read_item(attachment) for attachment in attachments]
