"""A study at a glance: the parts of the overview that the study's report has too."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from markupsafe import Markup

from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.figures.qc import MOST_LEVELS
from brainlake.dashboards.markup import (
    address,
    card,
    cell_text,
    joined,
    legend,
    png_address,
    table,
    tag,
)
from brainlake.dashboards.results.adjusted import level_names
from brainlake.store.attachments.stages import CODES, STAGE_NAMES
from brainlake.store.identifiers import match_keys, participant_key

# In rising order of concern: a participant shows the worst of its scans.
STATES = {
    "missing": (228, 232, 237),
    "stored": (134, 171, 208),
    "passed": (74, 163, 113),
    "flagged or unsure": (232, 163, 41),
    "failed": (200, 55, 45),
}
_BY_VERDICT = {"pass": 2, "unsure": 3, "fail": 4}
_WIDEST, _MOST_COVARIATES, _MOST_STAGE_ROWS = 1000, 10, 200


@dataclass(frozen=True)
class Completeness:
    """Which participants have each measure, and how their scans fared in QC."""

    participants: list[str]
    states: dict[str, np.ndarray]  # per measure, each participant's place in STATES

    @classmethod
    def of(cls, store: CachedStore) -> "Completeness":
        names: dict[str, str] = {}
        worst: dict[str, dict[str, int]] = {}
        for measure in store.measures:
            found, verdicts = store.assessment(measure), store.verdicts(measure)
            own = worst[measure] = {}
            scans = found.scans[["subject", "participant"]].to_numpy()
            for (label, participant), flags in zip(scans, found.reasons, strict=True):
                held, key = verdicts.get(label), participant_key(participant)
                names.setdefault(key, participant)
                state = _BY_VERDICT[held[0].verdict] if held else 3 if flags else 1
                own[key] = max(own.get(key, 0), state)
        people = store.participants().index.get_level_values("participant")
        listed = {participant_key(participant): participant for participant in people.tolist()}
        matched = match_keys(listed, names)
        names |= {key: participant for key, participant in listed.items() if key not in matched}
        keys = sorted(names)
        states = {m: np.array([own.get(key, 0) for key in keys]) for m, own in worst.items()}
        return cls([names[key] for key in keys], states)

    def _cells(self, measure: str) -> np.ndarray:
        """Return the participant that each cell shows: the one of most concern, if several."""
        states = self.states[measure]
        concern = np.where(states == 0, 2.5, states)
        parts = np.array_split(np.arange(len(states)), min(len(states), _WIDEST))
        return np.array([part[concern[part].argmax()] for part in parts])

    def at(self, measure: str, across: float) -> tuple[str, str]:
        """Return the participant and the state at a fraction of the width of a measure's row."""
        cells = self._cells(measure)
        who = cells[int(np.clip(across * len(cells), 0, len(cells) - 1))]
        return self.participants[who], list(STATES)[self.states[measure][who]]

    def html(self) -> Markup:
        rows, colours = [], np.array(list(STATES.values()), np.uint8)
        for measure, states in self.states.items():
            cell = max(1, 1200 // len(states))
            strip = colours[states[self._cells(measure)]].repeat(cell, axis=0)
            if cell >= 6:
                strip[cell - 1 :: cell] = 255
            source = png_address(strip[None])
            count = tag("span.muted.number", f"{np.count_nonzero(states):,} of {len(states):,}")
            rows += [
                tag("span", measure),
                tag("img", src=source, alt=measure, data_picture=measure),
                count,
            ]
        key = legend({name: f"rgb{rgb}" for name, rgb in STATES.items()})
        return card(
            "Participants by measure",
            tag("div.completeness", rows),
            aside=tag("span.muted", key),
        )


def _scan_counts(store: CachedStore, name: str) -> dict[str, float]:
    """Count a measure's scans. "flagged" is NaN if none was checked, which is not the same as 0."""
    found, held = store.assessment(name), store.verdicts(name)
    flagged = float(sum(map(bool, found.reasons)))
    return {
        "scans": len(found.scans),
        "flagged": flagged if flagged or found.without_metrics < len(found.scans) else np.nan,
        "rated": len(held),
        "failed": sum(ratings[0].verdict == "fail" for ratings in held.values()),
    }


def tiles(store: CachedStore, completeness: Completeness) -> Markup:
    """Return the study's counts of participants, measures, scans, flags and ratings as tiles."""
    rows = [_scan_counts(store, name) for name in store.measures]
    counts = {"participants": len(completeness.participants), "measures": len(rows)}
    for name in ("scans", "flagged", "rated", "failed"):
        known = [int(row[name]) for row in rows if not np.isnan(row[name])]
        if known or name != "flagged":
            counts[name] = sum(known)
    return tag(
        "div.tiles",
        (tag("div.card", tag("b", f"{n:,}"), tag("span.muted", k)) for k, n in counts.items()),
    )


def demographics(participants: pd.DataFrame) -> Markup:
    """Return a card with a small chart for each of the most telling covariates."""
    if not len(participants.columns):
        return card(
            "Demographics", tag("p.muted", "None yet. `brainlake participants` adds a table.")
        )

    def telling(column: pd.Series) -> bool:
        numeric = pd.api.types.is_numeric_dtype(column)
        # Whole numbers that never repeat are row numbers or IDs.
        counts_rows = numeric and len(column) > 100 and column.is_unique and not (column % 1).any()
        return (
            column.notna().any()
            and not counts_rows
            and (numeric or column.nunique() <= MOST_LEVELS)
        )

    names = [str(name) for name in participants if telling(participants[name])]
    usual = ("age", "sex", "gender", "group", "dx", "diagnosis", "site")
    names.sort(key=lambda name: not name.casefold().startswith(usual))
    rest = len(participants.columns) - len(names[:_MOST_COVARIATES])
    shown = (_covariate(name, participants[name]) for name in names[:_MOST_COVARIATES])
    return card(
        "Demographics",
        tag("div.covariates", shown),
        rest > 0 and tag("p.muted", f"and {rest:,} more columns"),
    )


def _covariate(name: str, column: pd.Series) -> Markup:
    known = column[column.notna() & ~column.isin([np.inf, -np.inf])]
    missing = len(column) - len(known)
    title = tag("h3", name, " ", missing > 0 and tag("span.muted", f"{missing:,} missing"))
    if pd.api.types.is_numeric_dtype(known) and known.nunique() > 8:
        counts = np.histogram(known, int(np.clip(len(known) ** 0.5 * 1.5, 6, 30)))[0]
        bars = (tag("i", style=f"height:{100 * count / counts.max():.0f}%") for count in counts)
        mean, sd, low, high = map(cell_text, (known.mean(), known.std(), known.min(), known.max()))
        words = tag("p.muted", f"mean {mean} (SD {sd}); {low} to {high}")
        return tag("div", title, tag("div.histogram", bars), words)
    levels = level_names(known).value_counts()
    rows = (
        [
            tag("span", level),
            tag("i", style=f"width:{100 * n / levels.max():.0f}%"),
            tag("span", f"{n:,}"),
        ]
        for level, n in levels[: 6 if len(levels) <= 6 else 5].items()
    )
    rest = len(levels) > 6 and tag("p.muted", f"and {len(levels) - 5} more")
    return tag("div", title, tag("div.levels", rows), rest)


def stages_card(stages: pd.DataFrame) -> Markup:
    """Return a card of each subject's progress through BrainSuite, with errors first."""
    if not len(stages):
        return Markup()

    def state(codes: str) -> int:
        return next((n for n, code in enumerate("ELQP") if code in codes), 4)

    def letters(codes: str) -> Markup:
        names = ("every stage",) if codes == "P" else STAGE_NAMES
        return tag(
            "span.stages",
            (
                tag(
                    f"b.{code if code in CODES else ''}",
                    code,
                    title=f"{name}: {CODES.get(code, code)}",
                )
                for code, name in zip(codes, names, strict=False)
            ),
        )

    def where(codes: str) -> str:
        pairs = list(zip(codes, STAGE_NAMES, strict=False))
        return "; ".join(f"{name}: {CODES[code]}" for code, name in pairs if code in "EL")

    states = stages["codes"].map(state)
    ordered = stages.iloc[np.argsort(states.to_numpy(), kind="stable")[:_MOST_STAGE_ROWS]]
    rows = [
        (label, letters(codes), where(codes))
        for label, codes in ordered[["subject", "codes"]].to_numpy()
    ]
    words = ("with errors", "running", "queued", "pending", "finished")
    counts = ", ".join(
        f"{(states == n).sum():,} {word}" for n, word in enumerate(words) if (states == n).any()
    )
    body = table(pd.DataFrame(rows, columns=["subject", "stages", ""], dtype=object))
    key = ", ".join(f"{code} {meaning}" for code, meaning in CODES.items())
    return tag(
        "div.short",
        card("BrainSuite stages", body, tag("p.muted", key), aside=tag("span.muted", counts)),
        data_keep_scroll=True,
    )


def measures_card(store: CachedStore, link: bool = False) -> Markup:
    """Return a card that counts each measure's scans. With `link`, names lead to the QC page."""
    rows = []
    for name in store.measures:
        measure = store.measure(name)
        rows.append(
            {
                "measure": tag("a", name, href=address("qc", measure=name)) if link else name,
                **_scan_counts(store, name),
                "locations": joined(
                    measure.is_series and "time series of ", measure.attrs["locations"]
                ),
            }
        )
    return card("Measures", table(pd.DataFrame(rows, dtype=object)))
