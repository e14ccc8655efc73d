"""Where things lie in a store, and which format versions this release opens."""

import difflib
import json
import os
import re
import shlex
import uuid
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from brainlake.errors import DamagedStoreError, StoreError, unknown_name
from brainlake.store import access
from brainlake.store.access import is_remote as is_remote

FORMAT = 1
METADATA = "zarr.json"
MEASURES, RESULTS, SPACES, PARTICIPANTS = "measures", "results", "spaces", "participants"
PAIRS, WORK = "pairs", "_work"
# Every kind of group that can be published. Each needs a sample in tests/archive.
GROUPS = (
    *(PARTICIPANTS, f"{MEASURES}/*", f"{RESULTS}/*", f"{SPACES}/*", f"{SPACES}/atlas-*"),
    *(f"{PAIRS}/*", "runs/study", "qc/scores.*", "qc/rules", "qc/ratings"),
    *("qc/confounds", "qc/producer_metrics", "qc/pictures", "qc/stages"),
)

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,99}")
TEMPORARY = ".writing-"


def group_metadata(attrs: dict[str, Any], arrays: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return the content of a group's zarr.json.

    With `arrays`, the group lists its members itself and readers do not look for others.
    """
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    if arrays is not None:
        inline = {"kind": "inline", "must_understand": False, "metadata": arrays}
        metadata["consolidated_metadata"] = inline
    return metadata


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object, and report anything else in the file as damage."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise DamagedStoreError(f"{path} is damaged ({error}). Restore it from a backup.") from None
    if not isinstance(content, dict):
        raise DamagedStoreError(f"{path} is damaged. Restore it from a backup.")
    return content


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON file, replacing any old one in one step."""
    temporary = path.with_name(f"{TEMPORARY}{uuid.uuid4().hex}")
    try:
        with temporary.open("w", encoding="utf-8") as file:
            json.dump(content, file, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def is_vacant(root: Path) -> bool:
    """Return whether a store can be made here without touching anything of the user's."""
    if not root.exists():
        return True
    return root.is_dir() and all(entry.name.startswith(TEMPORARY) for entry in root.iterdir())


def check_store(root: Path) -> None:
    """Refuse anything but a store that this release opens, and check all that it is linked to."""
    check_own_format(root)
    chain = [root]
    while base := base_of(chain[-1]):
        try:
            if base in chain:
                raise StoreError("That leads in a circle.")
            check_own_format(base)
        except StoreError as error:
            raise StoreError(
                f"{chain[-1]} is linked to {base}. {error} If that store has moved, run: "
                f"brainlake link {shlex.quote(str(chain[-1]))} NEW_PLACE"
            ) from error
        chain.append(base)


def check_own_format(root: Path) -> None:
    """Refuse anything but a store that this release opens, without following its link."""
    if is_remote(root):
        access.check_reachable(root)
    if is_vacant(root):
        hint = _store_nearby(root) or "STORE comes first in a command; `ingest` creates one."
        raise StoreError(f"There is no store at {root}. {hint}")
    version = _format_of(root)
    if version is None:
        hint = _store_nearby(root) or "Give a store, or for a new one a new or empty folder."
        raise StoreError(f"{root} is not a brainlake store. {hint}")
    if version > FORMAT:
        raise StoreError(
            f"{root} has store format {version}, which is newer than this brainlake reads "
            f"({FORMAT}). Upgrade brainlake."
        )


def base_of(root: Path) -> Path | None:
    """Return the store that this one is linked to, if any."""
    try:
        base = read_json(root / METADATA)["attributes"].get("base")
    except (FileNotFoundError, NotADirectoryError, KeyError):
        return None
    return as_root(base) if base else None


def create_store(root: Path, **attrs: str) -> None:
    """Make the store if there is none. Several processes may do so at once."""
    if is_remote(root) or is_vacant(root):
        access.check_writable(root)
        root.mkdir(parents=True, exist_ok=True)
        write_json(root / METADATA, group_metadata({"brainlake_format": FORMAT, **attrs}))
    check_store(root)
    ensure_group(root / WORK, arrays={})


def ensure_group(folder: Path, arrays: dict[str, Any] | None = None) -> None:
    """Make the folder a Zarr group, unless it is one."""
    if not (folder / METADATA).exists():
        folder.mkdir(exist_ok=True)
        write_json(folder / METADATA, group_metadata({}, arrays))


def drop_listing(folder: Path) -> None:
    """Undo `zarr.consolidate_metadata`, which xarray suggests: its list would hide a commit."""
    metadata = read_json(folder / METADATA)
    if metadata.pop("consolidated_metadata", None):
        write_json(folder / METADATA, metadata)


def work_folder(root: Path, group: str) -> Path:
    """Return the folder that holds a group's lock and the version of it that is being written."""
    return root / WORK / group


def group_folder(root: Path, group: str) -> Path:
    """Return the folder of a group's committed version: our own, else the linked store's."""
    folder = root / group
    # Where folders cannot be exchanged, a commit has two renames. Between them the group is
    # `previous`, and the second may land just as we look, hence the last try.
    for own in (folder, work_folder(root, group) / "previous", folder):
        if own.exists():
            return own
    base = base_of(root)
    return group_folder(base, group) if base else folder


def is_known(group: str) -> bool:
    """Return whether the store format has a place for a group of this name."""
    return any(fnmatchcase(group, pattern) for pattern in GROUPS)


def has_group(root: Path, group: str) -> bool:
    return group_folder(root, group).is_dir()


def members(root: Path, parent: str) -> list[str]:
    """List the names of the groups under `parent`, with those of the store we are linked to."""
    folders = (folder for folder in (root / parent, root / WORK / parent) if folder.is_dir())
    found = {entry.name for folder in folders for entry in folder.iterdir()}
    if base := base_of(root):
        found.update(members(base, parent))
    return sorted(n for n in found if is_name(n) and has_group(root, f"{parent}/{n}".lstrip("/")))


def require_member(root: Path, parent: str, name: str, noun: str) -> str:
    """Return the group `parent/name`, or refuse the name and list the choices of that `noun`."""
    if not is_name(name) or not has_group(root, f"{parent}/{name}"):
        raise StoreError(unknown_name(noun, name, members(root, parent)))
    return f"{parent}/{name}"


def is_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and name != METADATA


def check_name(root: Path, parent: str, name: str) -> None:
    """Refuse a name that is not plain, or that differs only in case from another under `parent`.

    Names become folders, which some file systems do not tell apart by case.
    """
    if not is_name(name):
        raise StoreError(
            f"{name!r} cannot be a name. Use up to 100 plain letters (A-Z), digits and _ . + -, "
            "starting with a letter or digit."
        )
    for other in members(root, parent):
        if other != name and other.lower() == name.lower():
            raise StoreError(f"{name!r} differs only in case from {parent}/{other}. Use another.")


def as_root(store: str | os.PathLike[str]) -> Path:
    """Turn a Study, a path or an s3:// address into the store's absolute root."""
    # A path on object storage is no PathLike.
    if not isinstance(store, str | os.PathLike) and not hasattr(type(store), "storage_options"):
        raise TypeError(
            f"Expected a Study or its path, not a {type(store).__name__}. A measure or result is "
            "given by its name, once study.save has stored it."
        )
    text = os.fspath(store) if isinstance(store, os.PathLike) else str(store)
    if "://" in text:
        return access.remote_root(text)
    if not text:
        raise StoreError("The store's path is empty. Give its folder, such as study.zarr.")
    # Unlike Path's methods, these raise nothing for an unknown ~user or a loop of links.
    return Path(os.path.realpath(os.path.expanduser(text)))  # noqa: PTH111


def _format_of(root: Path) -> int | None:
    attrs = read_json(root / METADATA).get("attributes") if (root / METADATA).is_file() else None
    version = attrs.get("brainlake_format") if isinstance(attrs, dict) else None
    return version if isinstance(version, int) else None


def _store_nearby(root: Path) -> str | None:
    """Return a hint that names the store which a mistyped path may have meant."""
    if is_remote(root):
        return None
    with suppress(OSError, StoreError):
        alike = difflib.get_close_matches(root.name, [p.name for p in root.parent.glob("*.zarr")])
        near = Path(f"{root}.zarr"), *root.parents, *root.glob("*.zarr")
        for folder in (*near, *(root.parent / name for name in alike)):
            if _format_of(folder):
                return f"Did you mean {folder}?"
    return None
