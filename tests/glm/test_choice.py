"""How `--errors` chooses a test, what it says of that, and what must not depend on it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import tfce
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

import brainlake
from brainlake.errors import BrainlakeWarning, ModelError
from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace
from tests.support.cohorts import cohort, store_scans
from tests.support.commands import with_flags
from tests.support.files import label, save_table

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.errors.BrainlakeWarning")

N, SHAPE, FORMULA = 60, (8, 7, 6), "age + group + site"
SMALL = np.arange(N) % 4 == 0
TABLE = pd.DataFrame(
    {
        "age": np.random.default_rng(1).uniform(20, 70, N).round(1),
        "group": np.where(SMALL, "b", "a"),
        "site": np.repeat(list("xyz"), N // 3),
    }
)
# A cube of voxels, with an effect in `unequal`.
EFFECT = np.pad(np.ones((3, 3, 3), bool), [(0, side - 3) for side in SHAPE]).ravel(order="F")


def normal(n=N, size=336):
    return np.random.default_rng(0).normal(size=(n, size))


def skewed(n=N, size=336):
    return np.random.default_rng(0).exponential(size=(n, size)) - 1


def study_of(values):
    voxels = VoxelSpace(Grid.of(SHAPE, np.eye(4))) if values.shape[1] == EFFECT.size else None
    return cohort(values, voxels, **TABLE)


def unequal(effect=0.0):
    """The small group has three times the SD, and may be higher in the cube."""
    return study_of(normal() * (1 + 2 * SMALL[:, None]) + effect * np.outer(SMALL, EFFECT))


def fit_group(data, **options):
    return brainlake.glm(data, FORMULA, **{"test": "group", **options})


def assert_chosen(fit, errors, sentence):
    assert sentence in fit.attrs["choice"]
    assert fit.attrs["errors"] == errors


def test_normal_errors_of_one_variance_keep_the_classical_test():
    fit = fit_group(study_of(normal()))
    assert_chosen(fit, "equal", "The classical test was used, because the residuals showed no")
    assert_array_equal(fit.p, fit_group(study_of(normal()), errors="equal").p)
    assert "t_robust" not in fit and not fit.attrs["notes"]


@pytest.mark.parametrize(("noisy", "way"), [(SMALL, "small"), (~SMALL, "large")])
def test_unequal_variances_are_studentised_and_their_harm_is_stated(noisy, way):
    sd = 1 + 2 * noisy
    fit = brainlake.glm(study_of(normal() * sd[:, None]), "group")
    assert_chosen(
        fit, "robust", "A studentised test was used, because the scans differ in variance"
    )
    assert fit.attrs["choice"] in fit.attrs["method"]
    *_, percent, too, said = fit.attrs["choice"].split()
    assert (too, said) == ("too", f"{way}.")
    true = sd[SMALL][0] ** 2 / 15 + sd[~SMALL][0] ** 2 / 45
    classical = np.mean(sd**2) * (1 / 15 + 1 / 45)
    assert int(percent[:-1]) == pytest.approx(100 * abs(1 - np.sqrt(classical / true)), rel=0.15)


def test_a_variance_that_follows_the_effect_is_studentised_even_if_it_cancels_overall():
    half = np.arange(N) % 2
    sd = np.where(half[:, None] == np.arange(336) % 2, 3, 1)
    fit = brainlake.glm(cohort(normal() * sd, x=half), "x")
    assert_chosen(fit, "robust", "because the variance of the residuals depends on x.")


def test_a_large_study_is_studentised_whatever_its_residuals():
    fit = brainlake.glm(cohort(normal(300), x=np.arange(300) % 2), "x")
    assert_chosen(
        fit, "robust", "because the study is large enough for that to cost next to no power"
    )


def test_skewed_errors_with_a_skewed_covariate_are_studentised_unless_variances_are_known_equal():
    x = np.random.default_rng(2).exponential(size=N)
    fit = brainlake.glm(cohort(skewed(size=3000), x=x), "x")
    assert_chosen(fit, "equal", "permuting them holds though they are skewed.")
    assert "--permutations 5000" in fit.attrs["notes"][0]
    fit = brainlake.glm(cohort(skewed(size=12), x=x), "x")
    assert_chosen(fit, "robust", "the residuals are skewed, and x weighs the scans unevenly.")


def test_a_mean_gets_halls_correction_only_if_it_is_skewed():
    fit = brainlake.glm(cohort(skewed()), "1")
    assert_chosen(
        fit, "robust", "with Hall's correction was used, because the residuals are skewed."
    )
    assert_chosen(brainlake.glm(cohort(normal()), "1"), "equal", "The classical test was used")


def test_too_few_scans_keep_the_classical_test():
    fit = brainlake.glm(unequal()[:10], "group")
    assert_chosen(fit, "equal", "because there are too few scans to choose by their residuals.")


def test_small_skewed_variance_groups_are_studentised_and_permuted():
    y = np.random.default_rng(0).gamma(10, size=(24, 336)) - 10
    data = cohort(y * (1 + 2 * SMALL[:24, None]), x=SMALL[:24])
    fit = brainlake.glm(data, "x", variance_groups="x", permutations=19)
    assert_chosen(fit, "robust", "may be too skewed for flipping the signs of groups this small.")
    assert fit.attrs["shuffling"] == "permutations"


@pytest.mark.parametrize(
    ("options", "errors", "sentence"),
    [
        ({"errors": "robust"}, "robust", "because --errors robust asks for it."),
        ({"variance_groups": "group"}, "robust", "Each level of group had its own variance"),
        ({"random": "pair"}, "robust", "A mixed model was used, as --random pair asks."),
        ({"whole_blocks": "pair", "permutations": 9}, "equal", "the scans of one pair are alike."),
        ({"shuffle": "bootstrap", "permutations": 9}, "equal", "was bootstrapped, as asked."),
    ],
)
def test_what_was_asked_for_is_kept(options, errors, sentence):
    data = study_of(normal()).assign_coords(pair=("subject", np.arange(N) // 2))
    assert_chosen(fit_group(data, **options), errors, sentence)


@pytest.mark.parametrize(("test", "statistic"), [("group", "t"), ("site", "F")])
@pytest.mark.parametrize("missing", [0, 0.03])
def test_beta_and_the_statistic_do_not_depend_on_the_choice(test, statistic, missing):
    data = study_of(normal() * (1 + 2 * SMALL + 2 * (np.arange(N) < 20))[:, None])
    data = data.where(np.random.default_rng(3).random(data.shape) >= missing)
    options = {"test": test, "min_coverage": 0.8 if missing else 1}
    equal = fit_group(data, errors="equal", **options)
    for errors in ("auto", "robust"):
        fit = fit_group(data, errors=errors, **options)
        assert fit.attrs["errors"] == "robust" and not np.allclose(fit.p, equal.p)
        for name in ("n", "beta", statistic):
            assert_array_equal(fit[name], equal[name])


def shuffled_within(fit):
    (sentence,) = (said for said in fit.attrs["method"] if said.startswith("Family-wise"))
    within = sentence.partition(" within ")[2].partition(" (")[0]
    assert fit.attrs.get("choice", "").partition("were permuted within ")[2][:-1] == within
    return within


def test_scans_are_permuted_within_site_as_blocks_would_have_them():
    data, options = study_of(normal()), {"permutations": 99}
    fit = fit_group(data, **options)
    assert shuffled_within(fit) == "site"
    in_blocks = fit_group(data, errors="equal", blocks="site", **options)
    assert_array_equal(fit.attrs["null_max"], in_blocks.attrs["null_max"])
    assert shuffled_within(fit_group(data, errors="equal", **options)) == ""


@pytest.mark.parametrize(
    ("formula", "test", "within"),
    [
        ("age + site", "site", ""),
        (FORMULA, "site", "group"),
        (FORMULA, ["group", "site"], ""),
        ("group * site", "group:site", "site"),
    ],
)
def test_scans_are_not_permuted_within_a_tested_factor(formula, test, within):
    fit = brainlake.glm(study_of(normal()), formula, test=test, permutations=9)
    assert shuffled_within(fit) == within


@pytest.mark.parametrize(("n", "within"), [(16, ""), (20, "site")])
def test_sites_are_kept_apart_only_if_ten_thousand_orders_remain(n, within):
    # Two sites of 8 leave 70 x 70 orders, and two of 10 leave 252 x 252.
    data = cohort(normal(n), x=np.arange(n) % 2, site=np.repeat(["p", "q"], n // 2))
    assert shuffled_within(brainlake.glm(data, "x + site", test="x", permutations=9)) == within


def test_a_doubtful_p_comes_with_the_command_that_mends_it():
    data = study_of(skewed())
    with pytest.warns(BrainlakeWarning, match="skewed.* same command with --permutations 5000"):
        fit = fit_group(data)
    assert any("--permutations 5000" in note for note in fit.attrs["notes"])
    assert not fit_group(data, permutations=19).attrs["notes"]
    assert not fit_group(unequal()).attrs["notes"]


@pytest.mark.parametrize("dependent", [False, True])
def test_a_p_from_the_shuffles_has_no_floor(dependent):
    y = skewed(size=2000)
    y[:, :3] += 4 * SMALL[:, None]
    data = study_of(y).assign_coords(pair=("subject", np.arange(N) // 2))
    fit = fit_group(data, permutations=99, permutation_p=True, blocks="pair" if dependent else None)
    assert any("shuffled z of all locations together" in said for said in fit.attrs["method"])
    assert_allclose(fit.p_perm[:3], 1 / 100)
    assert (fit.p[:3] < 1e-4).all() and (fit.p_fdr[:3] < 0.05).all()
    # Three standard errors of 2,000 locations.
    assert float((fit.p[3:] <= 0.05).mean()) == pytest.approx(0.05, abs=0.015)
    assert_allclose(fit.p_fdr, stats.false_discovery_control(fit.p), rtol=1e-9)


@pytest.mark.parametrize("errors", [normal, skewed])
def test_the_choice_depends_on_the_values_alone(errors):
    data = study_of(errors(size=2500).astype(np.float32))
    expected = fit_group(data, permutations=19)
    for same, options in [
        (data, {"seed": 7}),
        (data, {"memory": "8MB", "workers": 1}),
        (data, {"workers": 2}),
        (data.chunk({"region": 700, "subject": 25}), {}),
        (data[np.random.default_rng(0).permutation(N)], {}),
    ]:
        fit = fit_group(same, permutations=19, **options)
        assert fit.attrs["choice"] == expected.attrs["choice"]
        assert_allclose(fit.z, expected.z, rtol=1e-5, atol=1e-5)
        if "seed" not in options:
            assert_allclose(fit.attrs["null_max"], expected.attrs["null_max"], rtol=1e-4)


def assert_finds_the_cube(p):
    assert (p[EFFECT] <= 0.05).mean() > 0.8 and (p[~EFFECT] <= 0.05).mean() < 0.03


def test_tfce_and_clusters_are_formed_from_the_studentised_z():
    options = {"tfce": True, "cluster_threshold": 0.01, "cluster_mass": True}
    fit = fit_group(unequal(5), errors="robust", permutations=99, **options)
    assert_allclose(fit.p, 2 * stats.t.sf(np.abs(fit.t_robust), fit.dof_robust), rtol=1e-6)
    assert_allclose(fit.z, np.sign(fit.t_robust) * stats.norm.isf(fit.p / 2), rtol=1e-6)
    z = fit.z.values.reshape(SHAPE, order="F")
    assert_allclose(fit.tfce, tfce.tfce(z, connectivity=6).ravel(order="F"), rtol=1e-4, atol=1e-5)
    labels = ndimage.label(z > stats.norm.isf(0.005))[0].ravel(order="F")
    assert_array_equal(fit.cluster == 1, labels == np.bincount(labels[EFFECT]).argmax())
    for name in ("p_fdr", "p_fwe", "p_tfce_fwe", "p_cluster_fwe"):
        assert_finds_the_cube(fit[name])


@pytest.mark.parametrize(("missing", "spearman"), [(0, False), (0.03, False), (0, True)])
def test_a_studentised_p_holds_where_the_classical_one_does_not(missing, spearman):
    data = study_of(normal(size=2000) * (1 + 2 * SMALL[:, None]))
    data = data.where(np.random.default_rng(3).random(data.shape) >= missing)
    options = {"min_coverage": 0.8 if missing else 1, "spearman": spearman}
    fit = fit_group(data, errors="robust", permutations=99, permutation_p=True, **options)
    for p in (fit.p, fit.p_perm):
        assert float((p <= 0.05).mean()) == pytest.approx(0.05, abs=0.02)
    assert (fit_group(data, errors="equal", **options).p <= 0.05).mean() > 0.09


def test_a_studentised_f_holds_and_finds_an_effect():
    level = np.where(SMALL, "c", np.array(["a", "b"])[np.arange(N) % 2])
    y = normal(size=2000) * (1 + 2 * SMALL[:, None])
    y[:, :5] += 8 * SMALL[:, None]
    fit = brainlake.glm(cohort(y, level=level), "level", errors="robust", permutations=99)
    assert_allclose(fit.p, stats.f.sf(fit.F_robust, 2, fit.dof_robust), rtol=1e-6)
    assert float((fit.p[5:] <= 0.05).mean()) == pytest.approx(0.05, abs=0.02)
    assert_array_equal(np.flatnonzero(fit.p_fwe <= 0.05), range(5))


def test_several_studentised_tests_are_one_family():
    options, terms = {"errors": "robust", "permutations": 99, "blocks": "site"}, ["age", "group"]
    both = fit_group(unequal(5), test=terms, **options)
    each = [fit_group(unequal(5), test=term, **options) for term in terms]
    assert_allclose(both.z, [fit.z for fit in each], rtol=1e-5)
    assert_allclose(both.attrs["null_max"], np.max([f.attrs["null_max"] for f in each], 0), 1e-5)
    assert_finds_the_cube(both.p_fwe[1])


def test_a_one_sided_studentised_test_takes_one_tail():
    both, above, below = (
        fit_group(unequal(5), errors="robust", permutations=99, alternative=side)
        for side in ("two-sided", "greater", "less")
    )
    assert_allclose(above.p, stats.norm.sf(both.z), rtol=1e-6)
    assert_allclose(below.p, stats.norm.cdf(both.z), rtol=1e-6)
    assert_finds_the_cube(above.p_fwe)
    assert (below.p_fwe[EFFECT] == 1).all()


def test_a_studentised_paired_test_is_that_of_the_differences():
    differences, first = unequal(5), 10 * np.random.default_rng(4).normal(size=(N, 1, 336))
    scans = np.hstack([first, first + differences.values[:, None]]).reshape(2 * N, -1)
    columns = {"participant": differences.subject.values, "group": TABLE["group"]}
    data = cohort(scans, session=["1", "2"] * N, **{k: np.repeat(v, 2) for k, v in columns.items()})
    options = {"errors": "robust", "permutations": 99}
    fit = brainlake.glm(data, "group", paired="session", **options)
    expected = brainlake.glm(differences, "group", **options)
    for name in ("t_robust", "p", "p_fwe"):
        assert_allclose(fit[name], expected[name], rtol=1e-5)


def test_studentised_intervals_agree_with_p_and_cover():
    data = study_of(normal(size=2000) * (1 + 2 * SMALL[:, None]) + 2 * SMALL[:, None])
    fit, equal = (fit_group(data, errors=e, effect_sizes=True) for e in ("robust", "equal"))
    assert_array_equal((fit.beta_low > 0) | (fit.beta_high < 0), fit.p < 0.05)
    covered = (fit.beta_low < 2) & (fit.beta_high > 2)
    assert float(covered.mean()) == pytest.approx(0.95, abs=0.015)
    for name in ("d", "r"):
        assert_allclose(fit[name], equal[name], rtol=1e-9)


def test_a_dask_client_changes_nothing():
    data, options = unequal(5).chunk(), {"errors": "robust", "permutations": 99, "tfce": True}
    expected = fit_group(data, **options)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with Client(n_workers=1, **local) as client:
        fit = fit_group(data, **options)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    for name in expected.data_vars:
        assert_allclose(fit[name], expected[name], rtol=1e-6)


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (N, {"variance_groups": "group"}, "robust cannot be used with --variance-groups"),
        (N, {"random": "pair"}, "robust cannot be used with --random"),
        (N, {"shuffle": "bootstrap", "permutations": 9}, "cannot be used with --shuffle bootstrap"),
        (
            N,
            {"whole_blocks": "pair", "permutations": 9},
            "independent scans, but those of one pair",
        ),
        (N, {"blocks": "pair", "permutations": 9}, "--whole-blocks pair --shuffle flip"),
        (4, {}, "needs 3 residual degrees of freedom, and the model leaves 2"),
        (N, {"errors": "hc3"}, "--errors is 'hc3', not one of: auto, equal"),
    ],
)
def test_what_cannot_be_studentised_is_refused(n, options, message):
    data = unequal().assign_coords(pair=("subject", np.arange(N) // 2))[:n]
    with pytest.raises(ModelError, match=message):
        with_flags(brainlake.glm)(data, "age", **{"errors": "robust", **options})


def test_residual_sds_and_the_peaks_influential_scans_match_statsmodels():
    data = unequal(5)
    fit = fit_group(data)
    found, y = fit.attrs["diagnostics"], data.values
    assert found["locations"] == 336 and set(found["residual_sd"]) == {"group", "site"}
    design = smf.ols(f"y ~ {FORMULA}", TABLE.assign(y=0)).exog
    residual_maker = np.eye(N) - design @ np.linalg.pinv(design)
    squares = (residual_maker @ y) ** 2
    squares, freedom = (squares / squares.sum(axis=0)).mean(axis=1), np.diag(residual_maker)
    for column, levels in found["residual_sd"].items():
        assert set(levels) == set(TABLE[column])
        for level, figures in levels.items():
            rows = (TABLE[column] == level).to_numpy()
            sd = np.sqrt(squares[rows].sum() / freedom[rows].sum() * freedom.sum())
            assert figures == {"n": rows.sum(), "sd": pytest.approx(sd, rel=1e-4)}

    peak = found["peaks"]["group"]
    assert peak["position"] == np.abs(fit.z.values).argmax()
    table = TABLE.assign(y=y[:, peak["position"]]).set_axis(data.subject.values)

    def t_of(rows):
        return smf.ols(f"y ~ {FORMULA}", rows).fit().tvalues["group[T.b]"]

    without = pd.Series({scan: t_of(table.drop(scan)) for scan in table.index})
    most = (without - t_of(table)).abs().nlargest(5).index
    assert peak["value"] == pytest.approx(t_of(table))
    assert list(peak["without"]) == list(most)
    assert_allclose(list(peak["without"].values()), without[most], rtol=1e-8)


@pytest.mark.parametrize("errors", [stats.norm(), stats.gamma(16), stats.laplace()])
def test_the_reported_shape_is_near_that_of_the_errors(errors):
    y = errors.rvs((400, 300), random_state=0)
    found = brainlake.glm(cohort(y, x=np.arange(400) % 2), "x").attrs["diagnostics"]
    assert found["skewness"] == pytest.approx(stats.skew(y, axis=None), abs=0.03)
    assert found["kurtosis"] == pytest.approx(stats.kurtosis(y, axis=None), rel=0.1, abs=0.05)


def test_the_choice_and_diagnostics_are_saved_with_the_result(cli, store, tmp_path):
    store_scans(store, "m", np.float32(unequal(5).values))
    columns = {"participant_id": [label(n) for n in range(N)], **TABLE.to_dict("list")}
    cli("participants", store, save_table(tmp_path / "p.tsv", columns))
    cli("glm", store, "m", FORMULA, "--test", "group", "--name", "fit")
    study = brainlake.open(store)
    expected, saved = fit_group(study.measure("m")), study.result("fit")
    for name in ("errors", "choice", "diagnostics"):
        assert saved.attrs[name] == expected.attrs[name]
    assert_allclose(saved.t_robust, expected.t_robust, rtol=1e-6)
