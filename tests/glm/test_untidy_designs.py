"""Designs in which the default must keep its power, hold its rate, or say that it cannot."""

import numpy as np
import pytest

import brainlake
from tests.support.cohorts import cohort

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.BrainlakeWarning")


def two_groups(n, small, sd=1, locations=300, law="standard_normal", seed=0):
    x = (np.arange(n) < small) * 1.0
    return getattr(np.random.default_rng(seed), law)(size=(n, locations)) * (
        1 + (sd - 1) * x[:, None]
    ), x


def test_an_effect_is_found_where_the_noisy_site_is_missing():
    (y, x), site = two_groups(120, 40), np.arange(120) % 4
    y[site == 0] *= 2
    y[:, :30] += 1.5 * x[:, None]
    y[site == 0, :60] = np.nan
    data = cohort(y, x=x, site=site.astype(str))
    fit = brainlake.glm(
        data, "x + site", test="x", errors="robust", min_coverage=0.5, permutations=99
    )
    assert (fit.p_fwe[:30] <= 0.05).mean() > 0.9


@pytest.mark.parametrize("options", [{"test": ["1", "x"]}, {"shuffle": "flip"}])
def test_p_holds_under_sign_flips_with_unequal_variances(options):
    y, x = two_groups(40, 8, sd=2, locations=8000)
    fit = brainlake.glm(cohort(y, x=x), "x", permutations=19, **options)
    assert "t_robust" in fit and 0.005 < (fit.p < 0.01).mean() < 0.013


def test_lesions_that_follow_the_term_are_pointed_out_if_errors_are_skewed():
    for law, noted in (("exponential", True), ("standard_normal", False)):
        y, x = two_groups(60, 30, law=law)
        y[:30, :150][np.random.default_rng(1).random((30, 150)) < 0.85] = np.nan
        notes = brainlake.glm(cohort(y, x=x), "x", min_coverage=0.5).attrs["notes"]
        assert any("Missing values follow x" in note for note in notes) == noted


def test_a_group_of_one_is_said_to_be_unchecked():
    for small in (1, 3):
        y, x = two_groups(40, small)
        notes = brainlake.glm(cohort(y, x=x), "x").attrs["notes"]
        assert any("cannot be checked" in note for note in notes) == (small == 1)


def test_small_levels_of_one_variance_keep_the_classical_test():
    chosen = []
    for seed in range(8):
        random = np.random.default_rng(seed)
        site = np.r_[0:20, 0:20, random.choice(20, 60, p=np.arange(20) ** 2 / 2470)]
        data = cohort(random.normal(size=(100, 300)), site=site.astype(str))
        chosen.append(brainlake.glm(data, "site").attrs["errors"])
    assert chosen.count("equal") >= 7


def test_smiths_scheme_is_not_dropped_silently():
    y, x = two_groups(40, 8, sd=2)
    fit = brainlake.glm(cohort(y, x=x), "x", scheme="smith", permutations=19)
    assert fit.attrs["scheme"] == "freedman-lane" and "--errors equal" in fit.attrs["notes"][0]


def test_an_exactly_fitted_location_does_not_sway_the_choice():
    x = np.arange(100.0)
    y = np.column_stack([x, x[:, None] + np.random.default_rng(0).normal(size=(100, 2))])
    assert brainlake.glm(cohort(y, x=x), "x").attrs["diagnostics"]["locations"] == 2
