"""What an ingest did, and the error that names its odd files."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from brainlake.errors import BrainlakeError, counted, grouped_by_reason, listed

_MOST_ALIKE = 10


@dataclass
class IngestReport:
    """What ingesting one measure did or, after a dry run, would do.

    Scans are given by their labels.
    """

    measure: str
    locations: str = ""
    added: list[str] = field(default_factory=list)
    replaced: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # reasons, by file
    notes: list[str] = field(default_factory=list)
    # The new values' size before compression. A dry run counts all voxels unless it has a mask.
    n_bytes: int = 0
    n_files: int = 0  # that those values take, in a new measure
    confounds: int = 0  # scans whose confounds were added or replaced


class OddFilesError(BrainlakeError):
    """Inputs that cannot be used, each with its reason."""

    odd: dict[str, str]


def odd_files_error(
    odd: dict[str, str], any_good: bool = True, written: Sequence[str] = (), advice: str = ""
) -> BrainlakeError:
    """Return the error that lists inputs which cannot be used, from their reasons by name.

    `any_good` says whether --skip-bad would help, and `written` what was stored all the same.
    """
    by_reason = grouped_by_reason((name, reason.rstrip(".")) for name, reason in odd.items())
    lines = ""
    for reason, names in by_reason.items():
        # Where nothing can be used, a long list would only hide the cause.
        shown = names if any_good or len(names) <= _MOST_ALIKE else [listed(names, _MOST_ALIKE)]
        lines += "".join(f"\n  {name}: {reason}." for name in shown)
    remedy = "Mend or move them, or go on without them with --skip-bad. " if any_good else ""
    outcome = f"Only these were written: {listed(written)}." if written else "Nothing was written."
    error = OddFilesError(
        f"{counted(len(odd), 'input')} cannot be used:{lines}\n{remedy}{advice}{outcome}"
    )
    error.odd = odd
    return error
