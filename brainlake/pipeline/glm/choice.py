"""Chooses, from the residuals, between the classical test and a studentised one, and says why."""

from dataclasses import dataclass, replace

import numpy as np

from brainlake.errors import ModelError, listed
from brainlake.pipeline.glm.exchanges import Exchanges
from brainlake.pipeline.glm.model import GroupModel
from brainlake.pipeline.glm.options import ShuffleOptions
from brainlake.stats.models.diagnostics import Diagnosis
from brainlake.stats.models.sandwich import Sandwich

# With this many degrees of freedom in every sandwich, studentising costs about 2% of the power.
_FREE_DOF = 200
# With fewer residual degrees of freedom, residuals say too little to choose by.
_FEWEST_DOF = 10
# Below this many, the far tail of Welch's approximation is too thin.
_SMALL_GROUPS_DOF = 50
# The rest are skewnesses of the estimate, from simulations, and SDs beyond chance that they need.
# At these, sign flips reach family-wise rates of about 0.09 and 0.12. Only the second is worth
# the bootstrap's loss of power.
_NOTABLE_SKEW, _STRONG_SKEW, _FLIP_CHANCE = 0.08, 0.1, 1.5
# Hall's correction is used from the first of these, and falls short from the second.
_HALL_SKEW, _TOO_MUCH_FOR_HALL, _HALL_CHANCE = 0.03, 0.27, 3
# Missing values that add this much are worth a warning.
_GAP_SKEW = 0.12
UNEQUAL = "The residuals are unequal in variance"


@dataclass(frozen=True)
class Choice:
    """The model as it will be tested, how it will be shuffled, and the reason."""

    model: GroupModel
    shuffle: str  # "permute", "flip" or "bootstrap"
    sentence: str = ""
    # What makes a parametric p untrustworthy, as the start of a sentence. Empty if nothing does.
    doubt: str = ""
    skewed: bool = False  # whether sign flips were due, and the errors are too skewed for them


def choose_test(
    model: GroupModel, options: ShuffleOptions, exchanges: Exchanges, diagnosis: Diagnosis | None
) -> Choice:
    """Settle `--errors` and `--shuffle auto`. Without a `diagnosis`, the design alone decides."""
    asked, shuffle = model.options.errors, exchanges.shuffle
    if asked == "robust":
        _check_robust(model, shuffle, exchanges.dependence)
    if diagnosis is None:
        return Choice(model, shuffle)
    # Whether variance groups may be shuffled in another way than by flipping their signs.
    free = (
        options.shuffle == "auto" and shuffle == "flip" and not exchanges.within + exchanges.whole
    )
    free &= model.errors.variance_groups is not None and options.permutations > 0
    skew = diagnosis.estimate_skewness(_FLIP_CHANCE) if shuffle == "flip" else np.zeros(1)
    if free and np.median(skew) > _STRONG_SKEW and not model.thin_tests:
        shuffle = "bootstrap"
    classical = Choice(model, shuffle, skewed=bool(skew.max() > _NOTABLE_SKEW))
    if asked == "equal":
        return classical

    enough = model.hypotheses[0].model.dof >= max(_FEWEST_DOF, _room_needed(model))
    if free and shuffle == "flip" and enough and _may_be_skewed(model, diagnosis):
        reason = "the residuals may be too skewed for flipping the signs of groups this small"
        return _studentised(model, diagnosis, "permute", reason)
    if not model.errors.plain or exchanges.dependence or shuffle == "bootstrap":
        return _as_declared(classical, diagnosis, exchanges.dependence)
    if asked == "robust":
        return _studentised(model, diagnosis, shuffle, "--errors robust asks for it")
    if enough and (reason := _why_studentise(model, diagnosis, shuffle)):
        return _studentised(model, diagnosis, shuffle, reason)
    reason = "the residuals showed no unequal variances, skew or heavy tails that would mislead it"
    effects = np.hstack([hypothesis.model.effect for hypothesis in model.hypotheses])
    if not enough:
        reason = "there are too few scans to choose by their residuals"
    elif shuffle == "permute" and (shape := diagnosis.misleading_shape(effects)):
        reason = f"the residuals have one variance, so permuting them holds though they are {shape}"
        classical = replace(classical, doubt=f"The residuals are {shape}")
    return replace(classical, sentence=f"The classical test was used, because {reason}.")


def what_residuals_hide(model: GroupModel, diagnosis: Diagnosis) -> list[str]:
    """Return notes on faults that the residuals cannot reveal, or that no test here can mend."""
    notes = []
    for test in model.tests:
        if diagnosis.unchecked_share(test.hypothesis.model) > 0.25:
            notes.append(
                f"{test.name} rests on a level of one scan, whose variance cannot be checked. If "
                "that scan is noisier than the others, p is too small."
            )
        if diagnosis.skew_through_gaps(test.hypothesis.model) > _GAP_SKEW:
            notes.append(
                f"Missing values follow {test.name} and the residuals are skewed, so p may be too "
                "small where few scans are left. Raise --min-coverage, or transform the measure."
            )
    return notes


def _studentised(model: GroupModel, diagnosis: Diagnosis, shuffle: str, reason: str) -> Choice:
    flips, skew = shuffle == "flip", _skew_under_flips(diagnosis, shuffle)
    scales = np.ones(len(model.table)) if _is_plain_mean(model) else diagnosis.scales
    skewness = 0.0 if flips else float(np.median(diagnosis.shape(scales)[0]))
    sandwiches = [
        Sandwich.of(h.model, scales, skew > _HALL_SKEW, skewness) for h in model.hypotheses
    ]
    tests = [
        replace(test, hypothesis=replace(test.hypothesis, sandwich=sandwich))
        for test, sandwich in zip(model.tests, sandwiches, strict=True)
    ]
    if flips:
        shape = "skewed" if skew > _NOTABLE_SKEW else ""
    else:
        shape = diagnosis.misleading_shape(np.hstack([s.model.effect for s in sandwiches]), scales)
    corrected = [sandwich.hall for sandwich in sandwiches]
    name = "A studentised test with Hall's correction" if any(corrected) else "A studentised test"
    return Choice(
        replace(model, tests=tests),
        shuffle,
        f"{name} was used, because {reason}.",
        f"The residuals are {shape}" if shape else "",
        skew > (_TOO_MUCH_FOR_HALL if all(corrected) else _NOTABLE_SKEW),
    )


def _is_plain_mean(model: GroupModel) -> bool:
    """Say whether all scans weigh alike in the effect, so that their variances do not matter."""
    return bool(np.ptp(model.design.matrix) == 0)


def _skew_under_flips(diagnosis: Diagnosis, shuffle: str) -> float:
    return float(diagnosis.estimate_skewness(_HALL_CHANCE).max()) if shuffle == "flip" else 0.0


def _may_be_skewed(model: GroupModel, diagnosis: Diagnosis) -> bool:
    """Say whether the residuals leave room for enough skew to mislead the flips of a difference."""
    if not all(hypothesis.model.centred for hypothesis in model.hypotheses):
        return False
    effects = _scaled_effects(model, diagnosis)
    largest = abs(np.median(diagnosis.shape(diagnosis.scales)[0])) + diagnosis.chance_skewness
    return bool(largest * np.abs((effects**3).sum(axis=0)).max() > _NOTABLE_SKEW)


def _scaled_effects(model: GroupModel, diagnosis: Diagnosis) -> np.ndarray:
    """Return how much each scan's error, at its own scale, weighs in each estimate."""
    effects = np.hstack([h.model.effect for h in model.hypotheses]) * diagnosis.scales[:, None]
    return effects / np.linalg.norm(effects, axis=0)


def _sandwich_dof(model: GroupModel) -> float:
    """Return the fewest degrees of freedom that any test's sandwich would have."""
    return min(Sandwich.of(h.model, np.ones(len(model.table))).dof for h in model.hypotheses)


def _room_needed(model: GroupModel) -> int:
    """Count the residual degrees of freedom that a sandwich needs. It spends one per column."""
    return 2 + max(hypothesis.model.rank for hypothesis in model.hypotheses)


def _why_studentise(model: GroupModel, diagnosis: Diagnosis, shuffle: str) -> str:
    """Return the reason for a studentised test, or nothing if the classical one will do."""
    if _skew_under_flips(diagnosis, shuffle) > _HALL_SKEW:
        return "the residuals are skewed"
    if _is_plain_mean(model):
        return ""
    for test in model.tests:
        if (ratio := diagnosis.inflation(test.hypothesis.model)) != 1:
            way = "small" if ratio > 1 else "large"
            return (
                "the scans differ in variance, so that the classical standard error of "
                f"{test.name} would be about {abs(1 - ratio**-0.5):.0%} too {way}"
            )
    if len(model.table) > _FREE_DOF and _sandwich_dof(model) >= _FREE_DOF:
        return "the study is large enough for that to cost next to no power"
    if diagnosis.variance_follows([hypothesis.model for hypothesis in model.hypotheses]):
        return f"the variance of the residuals depends on {listed(t.name for t in model.tests)}"
    for test in model.tests if shuffle == "permute" else ():
        if diagnosis.skew_through_gaps(test.hypothesis.model) > _GAP_SKEW:
            return f"the residuals are skewed, and missing values follow {test.name}"
        # Odd shapes alone do not spoil permutations, but may hide unequal variances.
        shape = diagnosis.misleading_shape(test.hypothesis.model.effect)
        if shape and diagnosis.may_hide_inflation(test.hypothesis.model):
            return f"the residuals are {shape}, and {test.name} weighs the scans unevenly"
    return ""


def _as_declared(choice: Choice, diagnosis: Diagnosis, dependence: str) -> Choice:
    """Keep the statistic that other options have fixed, but judge its parametric p."""
    model, options = choice.model, choice.model.options
    if options.random:
        return replace(
            choice, sentence=f"A mixed model was used, as --random {options.random} asks."
        )
    if model.errors.variance_groups is not None:
        sentence = f"Each level of {options.variance_groups} had its own variance, as asked."
        shape = diagnosis.misleading_shape(_scaled_effects(model, diagnosis), diagnosis.scales)
        doubt = "The groups are small" if _sandwich_dof(model) < _SMALL_GROUPS_DOF else ""
    else:
        sentence = f"The classical test was used, because the scans of one {dependence} are alike."
        if not dependence:
            sentence = "The classical statistic was bootstrapped, as asked."
        if any(diagnosis.inflation(hypothesis.model) > 1 for hypothesis in model.hypotheses):
            return replace(choice, sentence=sentence, doubt=UNEQUAL)
        doubt = ""
        shape = diagnosis.misleading_shape(np.hstack([h.model.effect for h in model.hypotheses]))
    return replace(
        choice, sentence=sentence, doubt=f"The residuals are {shape}" if shape else doubt
    )


def _check_robust(model: GroupModel, shuffle: str, dependence: str) -> None:
    if dependence:
        raise ModelError(
            f"--errors robust needs independent scans, but those of one {dependence} are not. "
            "Leave it out. Sign flips allow for unequal variances too: "
            f"--whole-blocks {dependence} --shuffle flip."
        )
    if shuffle == "bootstrap":
        raise ModelError("--errors robust cannot be used with --shuffle bootstrap. Choose one.")
    if (dof := model.hypotheses[0].model.dof) < _room_needed(model):
        raise ModelError(
            f"--errors robust needs {_room_needed(model)} residual degrees of freedom, and the "
            f"model leaves {dof}. Leave it out, or take terms out of the formula."
        )
