"""Finds scans by a pattern such as `maps/{subject}_ses-{session}_gm.nii.gz`."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from brainlake.errors import BrainlakeError, listed
from brainlake.formats.hemispheres import SPELLINGS
from brainlake.formats.image import ReadOptions
from brainlake.formats.paths import as_path
from brainlake.formats.registry import files_of
from brainlake.ingest.finders.sidecars import Sidecars
from brainlake.ingest.scans import Found, file_scan, hemispheres_scan, join_paths
from brainlake.store.identifiers import Entities, entities_of

PLACEHOLDERS = ("subject", "session", "task", "run", "hemi")
MAX_WILDCARDS = 12
_TOKEN = re.compile(r"(\{[^{}/]*\}|\*+)")


def is_pattern(source: str) -> bool:
    """Return whether text has placeholders or stars, and is not itself the name of a file."""
    return bool(_TOKEN.search(source)) and not as_path(source).exists()


def find_by_patterns(patterns: Sequence[str], options: ReadOptions) -> Found:
    """Describe the files that the patterns match as scans. Refuse a pattern that matches none."""
    files = []
    notes: list[str] = []
    for pattern in patterns:
        matches = _matches(pattern)
        notes += islice(_note_ambiguities(pattern, matches), 1)
        for path, fields in matches:
            ses, task, run = (fields.get(name, "") for name in ("session", "task", "run"))
            who = entities_of(fields["subject"], ses=ses, task=task, run=run)
            side = SPELLINGS[fields["hemi"].lower()] if "hemi" in fields else None
            files.append((who, side, path))
    remedy = "Narrow the pattern, or tell them apart with {session}, {task}, {run} or {hemi}"
    return replace(scans_of_files(files, options, remedy), notes=notes)


def scans_of_files(
    files: Iterable[tuple[Entities, str | None, Path]], options: ReadOptions, remedy: str
) -> Found:
    """Make scans of (entities, hemisphere, path), pairing the hemispheres.

    Files that claim the same scan are marked as odd, with the advice in `remedy`.
    """
    matches: dict[tuple[str, ...], dict[str | None, dict[Path, Path]]] = defaultdict(dict)
    entities: dict[tuple[str, ...], Entities] = {}
    for who, side, path in files:
        entities.setdefault(who.key, who)
        # The two files of a .hdr/.img pair are one image.
        matches[who.key].setdefault(side, {}).setdefault(files_of(path)[0], path)

    result, sidecars = Found(), Sidecars()
    sides = {side for by_side in matches.values() for side in by_side if side}
    for key in sorted(matches, key=lambda key: entities[key].label):
        by_side = {side: list(paths.values()) for side, paths in matches[key].items()}
        paths = [path for alike in by_side.values() for path in alike]
        who, name = entities[key], join_paths(paths)
        if len(paths) > len(by_side) or (None in by_side and len(by_side) > 1):
            result.refuse(who, name, f"are all taken for the scan {who.label}. {remedy}")
        elif None in by_side:
            result.scans.append(sidecars.timed(file_scan(who, paths[0], options)))
        elif lacking := sides - by_side.keys():
            result.refuse(who, name, f"has no {lacking.pop()} hemisphere to go with it")
        else:
            single = {str(side): alike[0] for side, alike in by_side.items()}
            result.scans.append(sidecars.timed(hemispheres_scan(who, single, options)))
    return result


def _matches(pattern: str) -> list[tuple[Path, dict[str, str]]]:
    pieces = _TOKEN.split(str(as_path(pattern)))
    _check(pattern, pieces[1::2])
    wildcard = "".join("*" if n % 2 else glob.escape(piece) for n, piece in enumerate(pieces))
    expression = _compile(pieces)
    # Path.glob would pass over links to files that are not downloaded.
    candidates = glob.glob(re.sub(r"(?<!\[)\*+", "*", wildcard))  # noqa: PTH207
    found = [match for match in map(expression.fullmatch, sorted(candidates)) if match]
    if not found:
        raise BrainlakeError(f"No file matches {pattern}. {_folder_hint(pieces[0])}")
    return [(Path(match[0]), match.groupdict()) for match in found]


def _note_ambiguities(pattern: str, matches: list[tuple[Path, dict[str, str]]]) -> Iterator[str]:
    """Yield a note for each path that fits in several ways.

    For example, `{subject}_{session}` can cut NYU_07_1 in two places.
    """
    for first, between, second in re.findall(r"\{(\w+)\}([^{}/*]+)(?=\{(\w+)\})", pattern):
        if second != "hemi" and pattern.count(f"{{{first}}}") == 1:
            for path, fields in matches:
                if between in fields[second]:
                    yield (
                        f"The pattern fits {path} in several ways, and was read as {first} "
                        f"{fields[first]}, {second} {fields[second]}. If that is wrong, list the "
                        "files in a table of paths and IDs, and add --overwrite."
                    )


def _check(pattern: str, tokens: list[str]) -> None:
    names = [token[1:-1] for token in tokens if token.startswith("{")]
    if unknown := [name for name in names if name not in PLACEHOLDERS]:
        known = listed(f"{{{name}}}" for name in PLACEHOLDERS)
        raise BrainlakeError(f"{pattern} has {{{unknown[0]}}}, but the placeholders are {known}.")
    if "subject" not in names:
        raise BrainlakeError(
            f"{pattern} does not say where the participant's ID is. Put {{subject}} there, as in "
            "'maps/{subject}_gm.nii.gz'."
        )
    if touching := re.search(r"\{(?!hemi)\w+\}\{(?!hemi)\w+\}", pattern):
        raise BrainlakeError(
            f"{pattern} has nothing between {touching[0]} to tell where one ends. List the files "
            "in a table of paths and IDs instead."
        )
    if len(tokens) > MAX_WILDCARDS:
        raise BrainlakeError(f"A pattern may have {MAX_WILDCARDS} placeholders and stars at most.")


def _compile(pieces: list[str]) -> re.Pattern[str]:
    """Compile a pattern's pieces, literal text and wildcards in turn, to a regular expression."""
    parts, seen = [], set()
    for position, piece in enumerate(pieces):
        name = piece[1:-1]
        if position % 2 == 0:
            parts.append(re.escape(piece))
        elif piece.startswith("*"):
            # Between two stars the first place that fits will do, and trying all could take hours.
            following = pieces[position + 1 : position + 3]
            settled = following[-1].startswith("*")
            parts.append(f"(?>[^/]*?(?={re.escape(following[0])}))" if settled else "[^/]*?")
        elif name in seen:
            parts.append(f"(?P={name})")
        else:
            seen.add(name)
            text = f"(?i:{'|'.join(SPELLINGS)})" if name == "hemi" else "[^/]+?"
            # Beside a star, a placeholder is a whole word and not its first or last letter.
            if position + 2 < len(pieces) and not pieces[position + 1] and name != "hemi":
                text = r"[^/_.]+(?![^/_.])" if pieces[position + 2].startswith("*") else text
            if position > 1 and not pieces[position - 1] and pieces[position - 2].startswith("*"):
                text = r"(?<![^/_.])" + text.replace("[^/]+?", "[^/_.]+")
            parts.append(f"(?P<{name}>{text})")
    return re.compile("".join(parts))


def _folder_hint(literal_start: str) -> str:
    """Say what the pattern's first folder holds, as a hint for when nothing matches."""
    folder = Path(literal_start) if literal_start.endswith(os.sep) else Path(literal_start).parent
    if not folder.is_dir():
        return f"There is no folder {folder}."
    names = sorted(entry.name for entry in folder.iterdir())
    return f"The folder {folder.absolute()} holds: {listed(names, 5) or 'nothing'}."
