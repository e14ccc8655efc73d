import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import brainlake
from brainlake.errors import BrainlakeWarning, ModelError
from tests.support.cohorts import cohort
from tests.support.commands import with_flags

pytestmark = pytest.mark.filterwarnings("ignore:With more than two scans each")


def visits(n_people, n_visits, n_locations, spread=2.0, seed=0):
    """Simulated, in a shuffled order."""
    random = np.random.default_rng(seed)
    person, visit = np.divmod(random.permutation(n_people * n_visits), n_visits)
    table = pd.DataFrame(
        {
            "participant": [f"p{number:02}" for number in person],
            "session": (visit + 1).astype(str),
            "group": np.where(person % 3, "patient", "control"),
            "age": random.uniform(20, 60, n_people)[person] + visit,
        }
    )
    y = spread * random.normal(size=(n_people, n_locations))[person]
    return table, 100 + y + random.normal(size=y.shape) + 0.4 * visit[:, None]


def by_visit(table, y):
    ordered = table.sort_values(["session", "participant"]).index
    return y[ordered].reshape(table["session"].nunique(), -1, y.shape[1])


def test_three_ways_to_pair_scans_give_the_paired_t():
    table, y = visits(15, 2, 6)
    first, second = by_visit(table, y)
    expected, data = stats.ttest_rel(second, first), cohort(y, **table)
    for fit in (
        brainlake.glm(data, "1", paired="session"),
        brainlake.glm(data, "session + participant", test="session"),
        brainlake.glm(data, "session", random="participant"),
    ):
        assert_allclose([fit.t, fit.p], [expected.statistic, expected.pvalue], rtol=1e-5)
        assert "2 minus" in fit.attrs["meaning"]


def test_paired_differences_are_compared_between_groups_and_singles_dropped():
    table, y = visits(15, 2, 6)
    first, second = by_visit(table, y)
    kept = (table["participant"] != "p14") | (table["session"] == "1")
    fit = brainlake.glm(cohort(y[kept], **table[kept]), "group", paired="session")
    change, patient = (second - first)[:14], np.arange(14) % 3 > 0
    assert_allclose(fit.t, stats.ttest_ind(change[patient], change[~patient]).statistic)
    assert list(fit.attrs["dropped"].values()) == ["no scan with session 2 to pair with"]
    assert len(fit.attrs["subjects"]) == 28


def test_flipping_differences_equals_permuting_within_participants():
    table, y = visits(8, 2, 5)
    data, options = cohort(y, **table), {"permutations": 300, "permutation_p": True}
    flipped = brainlake.glm(data, "1", paired="session", **options)
    permuted = brainlake.glm(data, "session + participant", test="session", **options)
    assert permuted.attrs["n_shuffles"] == flipped.attrs["n_shuffles"] == 256
    assert_allclose(permuted.p_fwe, flipped.p_fwe)
    exact = stats.permutation_test(
        tuple(by_visit(table, y)), lambda a, b: np.mean(a - b), permutation_type="samples"
    )
    assert_allclose(flipped.p_perm, exact.pvalue)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("test", "column"), [("group", "group[T.patient]"), ("age", "age")])
def test_the_mixed_model_matches_statsmodels_on_unbalanced_and_missing_data(test, column):
    table, y = visits(40, 3, 4)
    table, y = table[:100], y[:100]
    y[:12, 1], y[30:35, 2] = np.nan, np.nan
    options = {"random": "participant", "min_coverage": 0.8, "effect_sizes": True}
    fit = brainlake.glm(cohort(y, **table), "group + age + session", test=test, **options)
    for location, values in enumerate(y.T):
        frame = table.assign(y=values).dropna()
        model = smf.mixedlm("y ~ group + age + session", frame, groups="participant")
        peer, ours = model.fit(method="bfgs", gtol=1e-9), fit.isel(region=location)
        between = peer.cov_re.iloc[0, 0]
        assert_allclose(ours.beta, peer.params[column], rtol=1e-5)
        assert_allclose(ours.icc, between / (between + peer.scale), rtol=1e-5)
        # statsmodels' errors come from the joint Hessian, and so differ a little.
        assert_allclose(ours.se, peer.bse[column], rtol=0.01)


def test_balanced_mixed_models_give_the_classical_anova():
    import pingouin

    table, y = visits(18, 3, 3)
    data = cohort(y, **table)
    within = brainlake.glm(data, "session", random="participant")
    between = brainlake.glm(data, "group + session", test="group", random="participant")
    for location, values in enumerate(y.T):
        peer = pingouin.rm_anova(table.assign(y=values), "y", "session", "participant")
        assert_allclose(
            [within.F[location], within.p[location]], peer[["F", "p_unc"]].iloc[0], 1e-5
        )
    means, patient = by_visit(table, y).mean(axis=0), np.arange(18) % 3 > 0
    expected = stats.ttest_ind(means[patient], means[~patient])
    assert_allclose([between.t, between.dof], [expected.statistic, expected.df], rtol=1e-5)


def test_without_variance_between_participants_the_mixed_t_is_the_ordinary_one():
    table, y = visits(20, 2, 200, spread=0)
    fit = brainlake.glm(cohort(y, **table), "age", random="participant")
    plain = brainlake.glm(cohort(y, age=table["age"]), "age")
    at_zero = fit.icc.values == 0
    assert 70 < at_zero.sum() < 130
    assert_allclose(fit.t[at_zero], plain.t[at_zero])


@pytest.mark.parametrize("spread", [0.3, 2])
@pytest.mark.parametrize("test", ["group", "age"])
def test_the_mixed_p_holds_its_rate_in_a_small_unbalanced_study(test, spread):
    table, y = visits(14, 3, 6000, spread)
    data = cohort(y[:33], **table[:33])
    fit = brainlake.glm(data, "group + age + session", test=test, random="participant")
    assert 0.035 < (fit.p <= 0.05).mean() < 0.06


def test_p_comes_from_the_shuffles_where_the_model_ignores_the_blocks():
    table, y = visits(24, 2, 1500)
    with pytest.warns(BrainlakeWarning, match="come from the shuffles"):
        fit = brainlake.glm(
            cohort(y, **table), "group", whole_blocks="participant", permutations=199
        )
    assert 0.035 < (fit.p <= 0.05).mean() < 0.065 < (np.abs(fit.z) > 1.96).mean()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("session", {}, "--random participant.*--paired session.*--whole-blocks participant"),
        ("session", {"blocks": "group", "permutations": 9}, "several scans"),
        ("age", {"random": "group"}, "several scans"),
        ("group", {"blocks": "participant", "permutations": 9}, "--whole-blocks participant"),
        ("age", {"paired": "session"}, "age differs between the two scans"),
        ("session", {"paired": "session"}, "leave session out"),
        ("1", {"paired": "age"}, "needs two levels"),
        ("1", {"paired": "group"}, "has several scans with group"),
    ],
)
def test_repeated_scans_are_never_taken_as_independent(formula, options, message):
    table, y = visits(9, 2, 2)
    with pytest.raises(ModelError, match=message):
        with_flags(brainlake.glm)(cohort(y, **table), formula, **options)
