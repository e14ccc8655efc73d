"""Room for the temporary files of a job, where the workers of a cluster can reach them."""

import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from brainlake.errors import StoreError
from brainlake.store import layout
from brainlake.store.access import is_writable
from brainlake.store.disk.commit import drafting


@contextmanager
def scratch_folder(root: Path | None) -> Iterator[Path]:
    """Yield a folder that is removed afterwards.

    It lies inside the store if that can be written to, else in the system's temporary folder.
    """
    if root is None or not is_writable(root / layout.WORK):
        with tempfile.TemporaryDirectory(prefix="brainlake-") as folder:
            yield Path(folder)
        return
    # A draft that is never published: after a kill, the next writer removes it like any other.
    group = f"scratch/{uuid.uuid4().hex}"
    try:
        with drafting(root, group) as draft:
            yield draft.folder
    finally:
        shutil.rmtree(layout.work_folder(root, group), ignore_errors=True)


def check_room(folder: Path, size: int, what: str, remedy: str) -> None:
    """Refuse to go on unless the folder's disk has `size` bytes free for `what`."""
    if size > (free := shutil.disk_usage(folder).free):
        raise StoreError(
            f"{what} need {size / 1e9:,.1f} GB, but the disk of {folder} has {free / 1e9:,.1f} GB "
            f"free. Free some, or {remedy}."
        )
