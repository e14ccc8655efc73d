"""What the user is told when a derived measure is saved."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from brainlake.errors import BrainlakeError, counted, listed, warn
from brainlake.pipeline.analysis.derivation import Derivation
from brainlake.pipeline.execution.memory import INTERPRETER_BYTES
from brainlake.pipeline.execution.runner import Runner
from brainlake.store.measures.reading import StoredMeasure


def failure(reasons: dict[str, str], any_good: bool) -> BrainlakeError:
    lines = "".join(
        f"\n  {listed(labels, 5)}: {reason.rstrip('.')}."
        for reason, labels in _by_text(list(reasons), list(reasons.values())).items()
    )
    remedy = "Leave them out with --where, or go on without them with --skip-bad. " * any_good
    return BrainlakeError(
        f"{counted(len(reasons), 'scan')} cannot be computed:{lines}\n{remedy}Nothing was written."
    )


def warn_of_memory(derivation: Derivation, runner: Runner) -> None:
    """A scan is computed whole, so the budget has a floor."""
    result_bytes = (
        4 * derivation.space.size * (1 if derivation.n_frames is None else max(derivation.n_frames))
    )
    needed = derivation.task_bytes + result_bytes
    if needed > runner.spare_bytes():
        warn(
            f"One scan needs about {(needed + INTERPRETER_BYTES) / 1e9:.1f} GB, which is more "
            f"than the {runner.memory / 1e9:.1f} GB of --memory. They are computed one at a time."
        )


def figure_notes(labels: Sequence[str], figures: Sequence[dict[str, float]]) -> list[str]:
    notes = []
    for name in dict.fromkeys(name for own in figures for name in own):
        values = np.array([own.get(name, np.nan) for own in figures])
        low, high = (int(find(values)) for find in (np.nanargmin, np.nanargmax))
        text = f"{values[low]:,g}"
        if values[low] < values[high]:
            text += f" ({labels[low]}) to {values[high]:,g} ({labels[high]})"
            text += f", median {np.nanmedian(values):,g}"
        notes.append(f"{name}: {text}.")
    return notes


def remark_notes(labels: Sequence[str], remarks: Sequence[str | None]) -> list[str]:
    return [
        f"{text} in {counted(len(scans), 'scan')}: {listed(scans)}."
        for text, scans in _by_text(labels, remarks).items()
    ]


def leftover_notes(
    base: StoredMeasure, used: Collection[int | None], removed: Collection[int | None]
) -> list[str]:
    labels, notes = list(enumerate(base.scans["subject"])), []
    if gone := [label for row, label in labels if row in removed]:
        notes.append(f"Removed from {base.name}, because their inputs changed: {listed(gone)}.")
    if others := [label for row, label in labels if row not in used]:
        notes.append(
            f"{base.name} also keeps {counted(len(others), 'scan')} from earlier, not among "
            f"today's inputs: {listed(others)}. --overwrite starts afresh."
        )
    return notes


def _by_text(labels: Sequence[str], texts: Sequence[str | None]) -> dict[str, list[str]]:
    grouped = defaultdict(list)
    for label, text in zip(labels, texts, strict=True):
        if text:
            grouped[text].append(label)
    return grouped
