"""A small, seeded part of the manual's tables of error rates and power."""

import pytest
from scipy import stats

from benchmarks import null_cohorts
from benchmarks.error_rates import (
    LEAST_POWER,
    MOST_FALSE,
    false_findings,
    relative_power,
    unwarned_findings,
)

pytestmark = pytest.mark.slow

COHORTS = 80
# What a true rate at the target would exceed once in a hundred times.
MOST = 100 * stats.binom.ppf(0.99, COHORTS, MOST_FALSE / 100) / COHORTS


def check(name, n, classical_above=MOST):
    """The default holds, in cohorts that defeat the classical test."""
    assert (false_findings(name, n, COHORTS)[:2] <= MOST).all()
    assert false_findings(name, n, 160, errors="equal")[:2].max() > classical_above


@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("Two sites, SDs 3 to 1, half and a tenth patients", 60),
        ("A quarter patients, SD x 2", 30),
        ("SD x 2, skewness 2", 480),
        ("SD x 2, skewness 0.7, missing values", 60),
        ("F of three groups, SDs 2, 1.4 and 1, skewness 0.7", 60),
        ("SD grows with a continuous term", 180),
        ("One sample, skewness 2", 30),
    ],
)
def test_simulated_nulls(name, n):
    check(name, n)


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "n", "classical_above"),
    [
        # ABIDE's sites differ little enough that the classical test reaches only about 12%.
        ("ABIDE, patients in the noisiest sites", 480, MOST_FALSE),
        ("Wager, a log-normal covariate", 30, MOST),
    ],
)
def test_real_nulls(real_data, monkeypatch, name, n, classical_above):
    monkeypatch.setattr(null_cohorts, "STUDIES", real_data / "studies")
    check(name, n, classical_above)


@pytest.mark.parametrize("name", ["A quarter patients, SD x 2", "SD x 2, skewness 2"])
def test_without_shuffles_p_holds_or_a_note_says_that_it_may_not(name):
    assert unwarned_findings(name, 60, COHORTS) <= MOST


@pytest.mark.parametrize(("name", "n"), [("Two sites", 60), ("A quarter patients", 480)])
def test_normal_errors_of_one_variance_cost_little_power(name, n):
    assert (relative_power(name, n, 60) >= LEAST_POWER).all()
