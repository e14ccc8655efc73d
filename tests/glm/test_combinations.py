"""Options in every combination, and data as users make them with xarray."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import brainlake
from brainlake.errors import BrainlakeError, BrainlakeWarning, ModelError
from brainlake.pipeline.maps.cluster_table import cluster_table
from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace
from tests.support.cohorts import cohort, store_scans

pytestmark = pytest.mark.filterwarnings(
    "ignore::brainlake.BrainlakeWarning", "error::RuntimeWarning"
)

SPACE, N = VoxelSpace(Grid.of((5, 4, 2), np.diag([2.0, 2, 2, 1]))), 36
RANDOM = np.random.default_rng(0)
X, GROUP = RANDOM.normal(size=N), np.resize(list("abc"), N)
COVARIATES = {"x": X, "group": GROUP, "site": np.arange(N) // 18, "family": np.arange(N) // 2}
SPATIAL = {"permutations": 39, "tfce": True, "cluster_threshold": 0.05, "permutation_p": True}


def scans(paired):
    person = np.tile(np.arange(N), 1 + paired)
    visit = np.arange(len(person)) // N
    y = 20 + np.random.default_rng(1).normal(size=(len(person), SPACE.size))
    y[:, :6] += 2 * (X[person] * (visit if paired else 1))[:, None]
    y[:, 39], y[:4, 30:33], y[10:, 33] = 7, np.nan, np.nan
    table = {name: column[person] for name, column in COVARIATES.items()}
    return cohort(np.float32(y), SPACE, **table, participant=person.astype(str), visit=visit)


def one_of(*choices):
    return st.sampled_from([{}, *choices])


OPTIONS = st.tuples(
    one_of({"test": "group"}, {"test": ["x", "group"]}, {"contrast": "group[c] - group[b]"}),
    one_of({}, {"alternative": "greater"}, {"alternative": "less"}),
    one_of({"blocks": "site"}, {"whole_blocks": "family"}),
    one_of({"min_coverage": 0.8}),
    one_of({"paired": "visit"}),
    one_of({"variance_groups": "site"}, {"variance_groups": "group"}, {"scheme": "smith"}),
    one_of({}, {"shuffle": "flip"}, {"shuffle": "bootstrap"}),
    one_of({"cluster_mass": True, "effect_sizes": True, "connectivity": 26}),
).map(lambda parts: {"test": "x"} | {k: v for part in parts for k, v in part.items()})


@pytest.mark.parametrize("errors", ["equal", "auto"])
@settings(max_examples=30)
@given(OPTIONS)
def test_any_combination_is_refused_or_consistent_whatever_the_order_of_the_data(errors, options):
    data, options = scans("paired" in options), options | {"errors": errors}
    try:
        fit = brainlake.glm(data, "x + group", **SPATIAL, **options)
    except ModelError:
        return
    tested = fit.z.notnull()
    assert tested.sum("voxel").min() == (38 if "min_coverage" in options else 35)
    for name in ("p", "p_fdr", "p_perm", "p_fwe", "p_tfce_fwe", "p_cluster_fwe"):
        assert ((fit[name] > 0) & (fit[name] <= 1)).equals(tested)
    assert not (fit.p_fwe < fit.p_perm).any() and not (fit.p_fdr < fit.p * (1 - 1e-12)).any()
    if any("all locations together" in said for said in fit.attrs["method"]):
        # Clusters are formed from z, whose p the pooled one has replaced.
        assert errors == "auto"
        assert ((fit.cluster > 0) == (p_of_z(fit, options.get("alternative")) < 0.05)).all()
    else:
        assert ((fit.cluster > 0) == (fit.p < 0.05)).all() or fit.p.equals(fit.p_perm)
    if "x" in options["test"]:
        slope = fit.sel(contrast="x") if "contrast" in fit.dims else fit
        found = (slope.p_tfce_fwe[:6] <= 0.1).all()
        assert found == (options.get("alternative") != "less")

    random = np.random.default_rng(2)
    mixed = data.isel({dim: random.permutation(size) for dim, size in data.sizes.items()})
    again = brainlake.glm(mixed.T, "x + group", **SPATIAL, **options).sortby("voxel")
    xr.testing.assert_allclose(again.drop_vars("cluster"), fit.drop_vars("cluster"))
    max_t_only = brainlake.glm(data, "x + group", permutations=39, **without_clusters(options))
    assert_array_equal(max_t_only.p_fwe, fit.p_fwe)


def p_of_z(fit, alternative):
    above = stats.norm.sf(-fit.z if alternative == "less" else fit.z)
    two_sided = fit.t.notnull().values if "t" in fit and not alternative else False
    return np.where(two_sided, 2 * np.minimum(above, 1 - above), above)


def without_clusters(options):
    return {k: v for k, v in options.items() if k not in ("cluster_mass", "connectivity")}


@pytest.mark.parametrize(
    "change",
    [
        np.log,
        lambda data: data.T,
        lambda data: data.astype(np.float64),
        lambda data: (100 * data.fillna(0)).astype(np.int16),
        lambda data: data > 20,
        lambda data: data.where(data > 17),
        lambda data: data.where(data.x > -1, drop=True),
        lambda data: data.isel(subject=slice(None, None, -1), voxel=slice(None, None, -1)),
        lambda data: data.sel(subject=data.group != "a", voxel=data.k == 0),
        lambda data: data - data.mean("voxel"),
        lambda data: data.chunk(subject=5, voxel=7),
    ],
)
def test_a_stored_measure_changed_in_python_gives_what_its_values_give(store, change):
    store_scans(store, "m", scans(False).values, SPACE)
    study = brainlake.open(store)
    lazy = change(study.measure("m").assign_coords(x=("subject", X), group=("subject", GROUP)))
    fit = brainlake.glm(lazy, "x", min_coverage=0.8, **SPATIAL)
    held = lazy.compute().astype(np.float64).transpose("subject", ...).sortby("subject")
    xr.testing.assert_allclose(fit, brainlake.glm(held, "x", min_coverage=0.8, **SPATIAL))
    y = held.sel(voxel=2).dropna("subject")
    assert_allclose(fit.beta.sel(voxel=2), np.polyfit(y.x, y, 1)[0])
    study.save("r", fit)
    assert cluster_table(study.result("r")).equals(cluster_table(fit))


def test_repeated_scans_and_locations_are_refused():
    data, twice = scans(False), [0, *range(N)]
    with pytest.raises(ModelError, match="sub-000 more than once"):
        brainlake.glm(data.isel(subject=twice), "x", random="participant")
    with pytest.raises(BrainlakeError, match="voxels are there more than once"):
        brainlake.glm(data.isel(voxel=twice), "x", **SPATIAL)


@pytest.mark.parametrize(
    ("chosen", "message"),
    [({"voxel": []}, "no voxel"), ({"subject": []}, "no scan")],
)
def test_a_selection_that_leaves_no_map_is_refused(chosen, message):
    with pytest.raises(BrainlakeError, match=message):
        brainlake.glm(scans(False).isel(chosen), "x")


def test_one_location_can_be_tested_and_saved(store):
    store_scans(store, "m", scans(False).values, SPACE)
    study = brainlake.open(store)
    data = study.measure("m").assign_coords(x=("subject", X))
    study.save("r", brainlake.glm(data.sel(voxel=7), "x", **SPATIAL))
    assert study.result("r").equals(brainlake.glm(data.sel(voxel=[7]), "x", **SPATIAL))


def test_a_coordinate_called_z_gives_way_to_the_statistic():
    data = scans(False)
    assert brainlake.glm(data.assign_coords(z=2 * data.k), "x").equals(brainlake.glm(data, "x"))


def test_options_are_taken_as_numpy_gives_them_and_recorded_as_plain_values():
    given = {"permutations": 1e2, "seed": np.int64(3), "tfce": np.True_}
    fit = brainlake.glm(scans(False), "x", tfce_exponents=np.array([1, 2]), **given)
    recorded = json.loads(json.dumps(fit.attrs["options"]))
    assert [recorded[name] for name in (*given, "tfce_exponents")] == [100, 3, True, [1, 2]]


@pytest.mark.parametrize(
    "options",
    [{"permutations": 9.5}, {"seed": None}, {"tfce": "no"}, {"variance_groups": ["site", "group"]}],
)
def test_an_option_of_the_wrong_kind_is_refused(options):
    with pytest.raises(ModelError, match="but must be"):
        brainlake.glm(scans(False), "x", **options)


def test_a_test_chosen_by_hand_has_its_clusters():
    data = scans(False) + 5 * xr.DataArray(GROUP == "a", dims="subject")
    fit = brainlake.glm(data, "x + group", test=["x", "group"])
    expected = cluster_table(fit, contrast="group")
    assert len(expected) and cluster_table(fit.sel(contrast="group")).equals(expected)
    assert cluster_table(fit.sel(contrast="group", drop=True)).equals(expected)


def test_a_contrast_within_an_interaction_is_pointed_out():
    with pytest.warns(BrainlakeWarning, match="also part of x:group"):
        brainlake.glm(scans(False), "x * group", contrast="group[c] - group[b]")
