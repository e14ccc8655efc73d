"""Where things lie in a store, and which format versions this release opens."""

import json
import os
import re
import uuid
from pathlib import Path
from typing import Any

from brainlake.errors import DamagedStoreError, StoreError
from brainlake.store import remote
from brainlake.store.remote import is_remote as is_remote

FORMAT = 1
METADATA = "zarr.json"
MEASURES, RESULTS, SPACES, PARTICIPANTS = "measures", "results", "spaces", "participants"
WORK = "_work"

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,99}")
TEMPORARY = ".writing-"


def group_metadata(attrs: dict[str, Any], arrays: dict[str, Any] | None = None) -> dict[str, Any]:
    """With `arrays`, the group lists its members itself and readers do not look for others."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    if arrays is not None:
        inline = {"kind": "inline", "must_understand": False, "metadata": arrays}
        metadata["consolidated_metadata"] = inline
    return metadata


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise DamagedStoreError(f"{path} is damaged ({error}). Restore it from a backup.") from None
    if not isinstance(content, dict):
        raise DamagedStoreError(f"{path} is damaged. Restore it from a backup.")
    return content


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Replace a file in one step."""
    temporary = path.with_name(f"{TEMPORARY}{uuid.uuid4().hex}")
    try:
        with temporary.open("w", encoding="utf-8") as file:
            json.dump(content, file, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def is_vacant(root: Path) -> bool:
    """Whether a store can be made here without touching anything of the user's."""
    if not root.exists():
        return True
    return root.is_dir() and all(entry.name.startswith(TEMPORARY) for entry in root.iterdir())


def check_store(root: Path) -> None:
    if is_remote(root):
        remote.check_reachable(root)
    if is_vacant(root):
        raise StoreError(f"There is no store at {root}. `brainlake ingest` creates one.")
    metadata = read_json(root / METADATA) if (root / METADATA).is_file() else {}
    version = metadata.get("attributes", {}).get("brainlake_format")
    if not isinstance(version, int):
        raise StoreError(
            f"{root} is not a brainlake store. Give an existing store, or a new or empty folder."
        )
    if version > FORMAT:
        raise StoreError(
            f"{root} has store format {version}, which is newer than this brainlake reads "
            f"({FORMAT}). Upgrade brainlake."
        )
    if base := base_of(root):
        check_store(base)


def base_of(root: Path) -> Path | None:
    """The store that this one is linked to."""
    try:
        base = read_json(root / METADATA)["attributes"].get("base")
    except (FileNotFoundError, NotADirectoryError, KeyError):
        return None
    return as_root(base) if base else None


def create_store(root: Path, **attrs: str) -> None:
    """Make the store if there is none. Several processes may do so at once."""
    remote.refuse_writing(root)
    if is_vacant(root):
        root.mkdir(parents=True, exist_ok=True)
        write_json(root / METADATA, group_metadata({"brainlake_format": FORMAT, **attrs}))
    check_store(root)
    ensure_group(root / WORK, arrays={})


def ensure_group(folder: Path, arrays: dict[str, Any] | None = None) -> None:
    if not (folder / METADATA).exists():
        folder.mkdir(exist_ok=True)
        write_json(folder / METADATA, group_metadata({}, arrays))


def work_folder(root: Path, group: str) -> Path:
    """Holds one group's lock and the version of it that is being written."""
    return root / WORK / group


def group_folder(root: Path, group: str) -> Path:
    """The committed version of a group: our own, else that of the store we are linked to."""
    folder = root / group
    # The second stands in between the two renames of a fallback swap.
    for own in (folder, work_folder(root, group) / "previous", folder):
        if own.exists():
            return own
    base = base_of(root)
    return group_folder(base, group) if base else folder


def has_group(root: Path, group: str) -> bool:
    return group_folder(root, group).is_dir()


def members(root: Path, parent: str) -> list[str]:
    folders = (folder for folder in (root / parent, root / WORK / parent) if folder.is_dir())
    found = {entry.name for folder in folders for entry in folder.iterdir()}
    if base := base_of(root):
        found.update(members(base, parent))
    return sorted(n for n in found if is_name(n) and has_group(root, f"{parent}/{n}".lstrip("/")))


def is_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and name != METADATA


def check_name(root: Path, parent: str, name: str) -> None:
    """Names become folders, which some file systems do not tell apart by case."""
    remote.refuse_writing(root)
    if not is_name(name):
        raise StoreError(
            f"{name!r} cannot be a name. Use up to 100 letters, digits and _ . + -, "
            "starting with a letter or digit."
        )
    for other in members(root, parent):
        if other != name and other.lower() == name.lower():
            raise StoreError(f"{name!r} differs only in case from {parent}/{other}. Use another.")


def as_root(store: str | os.PathLike[str]) -> Path:
    text = os.fspath(store) if isinstance(store, os.PathLike) else str(store)
    return remote.remote_root(text) if "://" in text else Path(text).expanduser().resolve()
