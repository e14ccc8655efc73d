"""Shuffling within blocks whose means the model leaves out."""

import numpy as np
import pytest
from scipy import stats

import brainlake
from brainlake.errors import ModelError
from tests.support.cohorts import cohort

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.BrainlakeWarning")
PEOPLE = np.repeat(np.arange(40), 2)
VISIT = np.tile([0.0, 1], 40)


def two_visits(seed, locations, effect=0.0):
    """People differ far more than visits, and age and motion rise with the visit."""
    random = np.random.default_rng(seed)
    y = 4 * random.normal(size=(40, locations))[PEOPLE] + random.normal(size=(80, locations))
    motion = random.normal(size=40)[PEOPLE] + VISIT + 0.5 * random.normal(size=80)
    age = random.uniform(60, 80, 40)[PEOPLE] + 2 * VISIT + 0.2 * random.normal(size=80)
    y += motion[:, None] + effect * VISIT[:, None]
    return cohort(y, participant=PEOPLE.astype(str), visit=VISIT, motion=motion, age=age)


def within(data, formula, **options):
    shuffles = {"blocks": "participant", "permutations": 199, "workers": 1}
    return brainlake.glm(data, formula, test="visit", **shuffles, **options)


@pytest.mark.parametrize("formula", ["visit + motion", "visit + motion + age"])
def test_covariates_that_follow_the_effect_leave_p_valid(formula):
    fits = [within(two_visits(seed, 50), formula, seed=seed) for seed in range(60)]
    assert np.mean([fit.p <= 0.05 for fit in fits]) < 0.06
    assert sum(fit.p_fwe.min() <= 0.05 for fit in fits) <= stats.binom.ppf(0.995, 60, 0.05)
    assert any("C(participant)" in note for note in fits[0].attrs["notes"])


def test_a_planted_effect_is_still_found():
    assert (within(two_visits(0, 200, effect=4), "visit + motion").p <= 0.05).mean() > 0.6


@pytest.mark.parametrize("options", [{"scheme": "smith"}, {"min_coverage": 0.5}])
def test_schemes_that_cannot_allow_for_it_refuse_and_the_remedy_holds(options):
    data = two_visits(0, 2000)
    with pytest.raises(ModelError, match=r"Add C\(participant\)"):
        within(data, "visit + motion", **options)
    fit = within(data, "visit + motion + C(participant)", permutation_p=True, **options)
    assert 0.03 < (fit.p_perm <= 0.05).mean() < 0.07


def test_p_comes_from_the_shuffles_when_the_model_ignores_the_blocks():
    random = np.random.default_rng(0)
    x = random.normal(size=40)[PEOPLE] + 0.5 * random.normal(size=80)
    y = 2 * random.normal(size=(40, 3000))[PEOPLE] + random.normal(size=(80, 3000))
    fit = brainlake.glm(cohort(y, family=PEOPLE, x=x), "x", blocks="family", permutations=399)
    assert 0.035 < (fit.p <= 0.05).mean() < 0.065
