"""The command line that runs a BIDS App on one participant."""

import os
import re
import shlex
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from brainlake.errors import BrainlakeError
from brainlake.formats.paths import as_path

Words = str | Sequence[str]
_LABEL_FLAGS = ("--participant-label", "--participant_label")


@dataclass(frozen=True)
class Dialect:
    """The flags by which one app is told its participant, cores, memory and work folder.

    Of each list of spellings we write the first, unless the user gave any of them.
    """

    label: str = "--participant_label"
    cores: tuple[str, ...] = ()
    memory: tuple[str, ...] = ()
    memory_unit: int = 10**6
    work: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    program: str | None = None  # what it is called where it is installed
    reader: str = "ingest"  # the brainlake command that reads its output
    subfolder: str = ""  # of its output, where the reader looks


_NIPREPS = Dialect(
    label="--participant-label",
    cores=("--nprocs", "--nthreads", "--n-cpus", "--n_cpus"),
    memory=("--mem", "--mem-mb", "--mem_mb"),
    work=("--work-dir", "-w"),
)
KNOWN = {
    "brainsuite": Dialect(
        cores=("--ncpus",), memory=("--maxmem",), memory_unit=10**9, work=("--cache",)
    ),
    "fmriprep": replace(_NIPREPS, program="fmriprep"),
    "qsiprep": replace(
        _NIPREPS, required=("--output-resolution",), program="qsiprep", reader="dwi"
    ),
    "ciftify": Dialect(
        cores=("--n_cpus",),
        # It refuses a work folder when it runs no fMRIPrep.
        work=("--fmriprep-workdir", "--read-from-derivatives"),
        program="fmriprep_ciftify.py",
        subfolder="ciftify",
    ),
}


def as_words(words: Words, what: str) -> tuple[str, ...]:
    """Return a command's words, given as text or as a list.

    Text is split at blanks, with quotes as in a shell. Nothing is expanded. `what` names the source
    in errors.
    """
    try:
        split = shlex.split(words) if isinstance(words, str) else [os.fspath(w) for w in words]
    except ValueError as error:
        raise BrainlakeError(f"{what} cannot be split into words ({error}): {words}") from None
    if any("\0" in word for word in split):
        raise BrainlakeError(f"{what} holds a NUL character.")
    return tuple(split)


def has_flag(words: Sequence[str], flags: Sequence[str]) -> bool:
    return any(word.partition("=")[0] in flags for word in words)


@dataclass(frozen=True)
class Container:
    """The image that an app runs in, with the user's own mounts and options."""

    engine: str  # "docker" or "apptainer"
    image: str
    binds: tuple[Path, ...]
    options: tuple[str, ...]

    def prefix(self, read_only: Path, writable: Sequence[Path]) -> list[str]:
        """Return the words that start the container with these folders mounted.

        Folders keep their paths inside, so that paths among the app's arguments hold.
        """
        paths = dict.fromkeys([read_only, *writable, *self.binds])
        if odd := [path for path in paths if re.search("[:,]", str(path))]:
            raise BrainlakeError(f"A container cannot mount {odd[0]}, which has a : or a , in it.")
        mounts = [
            f"{p}:{p}:ro" if p == read_only and p not in self.binds else f"{p}:{p}" for p in paths
        ]
        if self.engine == "docker":
            start = ["docker", "run", "--rm", "--init", "--user", f"{os.getuid()}:{os.getgid()}"]
        else:
            older = shutil.which("singularity") and not shutil.which("apptainer")
            # Without --no-eval, an image made from Docker's passes its arguments through a shell.
            start = ["singularity" if older else "apptainer", "run", "--cleanenv", "--no-eval"]
        flag = "--volume" if self.engine == "docker" else "--bind"
        return [*start, *(w for mount in mounts for w in (flag, mount)), *self.options, self.image]


@dataclass(frozen=True)
class App:
    """A BIDS App, with the folders, arguments and limits that all participants share."""

    name: str
    dialect: Dialect
    launcher: tuple[str, ...] | Container
    bids: Path
    out: Path
    work: Path
    arguments: tuple[str, ...]
    cores: int | None
    memory: int | None  # bytes

    def work_folder(self, participant: str, own: Sequence[str]) -> Path | None:
        """Return a participant's work folder, or None if the app takes none or was given one.

        Each has their own, because runs that share a folder can disturb each other.
        """
        wanted = self.dialect.work and not has_flag([*self.arguments, *own], self.dialect.work)
        return self.work / self.name / participant if wanted else None

    def command(self, participant: str, own: Sequence[str]) -> list[str]:
        """Return the words that run the app on one participant.

        `own` are this participant's options, which come after everyone's.
        """
        dialect, given = self.dialect, [*self.arguments, *own]
        if has_flag(given, _LABEL_FLAGS):
            raise BrainlakeError(
                "The app's arguments name participants, but it is run once for each. Choose them "
                "with prep's own --participant-label, before --app-args."
            )
        if lacking := [flag for flag in dialect.required if not has_flag(given, [flag])]:
            raise BrainlakeError(f"{self.name} needs {lacking[0]}. Give it after --app-args.")
        work = self.work_folder(participant, own)
        if work and self.bids in work.parents:
            raise BrainlakeError(
                f"The work folder {self.work} lies inside the BIDS data. Give --work-dir DIR."
            )
        memory = self.memory and max(1, self.memory // dialect.memory_unit)
        settings = (dialect.cores, self.cores), (dialect.memory, memory), (dialect.work, work)
        ours = [
            (f[0], str(value)) for f, value in settings if f and value and not has_flag(given, f)
        ]
        if isinstance(self.launcher, Container):
            start = self.launcher.prefix(self.bids, [self.out, *filter(None, [work])])
        else:
            start = list(self.launcher)
        folders = [str(self.bids), str(self.out), "participant"]
        label = [dialect.label, participant.removeprefix("sub-")]
        return [*start, *folders, *label, *(word for pair in ours for word in pair), *given]


def identify(app: Words, container: Container | None) -> tuple[str, Dialect, tuple[str, ...]]:
    """Return an app's name and dialect, and the words that start it outside a container."""
    words = as_words(app, "--app")
    if not words or not words[0]:
        raise BrainlakeError(f"--app takes {', '.join(KNOWN)} or a command.")
    if container and len(words) > 1:
        raise BrainlakeError("With a container, --app is one name. Put the rest after --app-args.")
    if len(words) == 1 and (name := words[0].lower()) in KNOWN:
        program = KNOWN[name].program
        if not (container or program):
            raise BrainlakeError(f"{name} runs in a container. Give --apptainer or --docker IMAGE.")
        return name, KNOWN[name], (program or name,)
    for name, dialect in KNOWN.items():
        if any(Path(word).name == dialect.program for word in words):
            return name, dialect, words
    # Of `python3 run.py --fast`, the script says most.
    plain = [word for word in words if not word.startswith("-")]
    script = next((word for word in reversed(plain) if Path(word).is_file()), None)
    stem = Path(script or (plain or words)[-1]).stem
    return re.sub(r"[^\w-]+", "_", stem)[:40] or "app", Dialect(), words


def find_container(
    docker: str | None, apptainer: str | None, binds: Sequence[Path], options: Words
) -> Container | None:
    """Check the container options, and return the container that they name, if any."""
    words, image = as_words(options, "--container-args"), docker or apptainer
    if docker and apptainer:
        raise BrainlakeError("Give --docker or --apptainer, not both.")
    if not image:
        if binds or words:
            raise BrainlakeError("--bind and --container-args need --docker or --apptainer IMAGE.")
        return None
    if image.startswith("-"):
        raise BrainlakeError(f"{image} is no image. Give options with --container-args.")
    needed = list(binds)
    if apptainer and "://" not in apptainer:
        image = str(as_path(apptainer).absolute())
        needed.append(Path(image))
    if absent := [path for path in needed if not path.exists()]:
        raise BrainlakeError(f"{absent[0]} does not exist.")
    return Container("docker" if docker else "apptainer", image, tuple(binds), words)
