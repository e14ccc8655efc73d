import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from neuroCombat import neuroCombat
from numpy.testing import assert_allclose, assert_array_equal

import brainlake
from brainlake.derive import harmonize
from brainlake.errors import BrainlakeWarning, ModelError
from brainlake.pipeline.analysis.derivation import derivation_of
from tests.support.cohorts import cohort, store_scans
from tests.support.commands import with_flags
from tests.support.files import save_table


def three_sites(size=40, seed=0):
    random = np.random.default_rng(seed)
    site = random.permutation(np.repeat([0, 1, 2], [12, 20, 38]))
    age, sex = (random.uniform(20, 60, 70) + 5 * site).round(), random.integers(2, size=70)
    shifts, scales = random.normal(size=(3, size)), random.uniform(0.5, 2, (3, size))
    values = (
        100 + 0.05 * age[:, None] + shifts[site] + scales[site] * random.normal(size=(70, size))
    )
    return cohort(np.float32(values), site=np.array(list("ABC"))[site], age=age, sex=sex)


def reference(data, protected=True, **options):
    covariates = pd.DataFrame({name: data[name].values for name in ("site", "age", "sex")})
    kept = {"categorical_cols": ["sex"], "continuous_cols": ["age"]} if protected else {}
    return neuroCombat(np.float64(data.values.T), covariates, "site", **kept, **options)["data"].T


@pytest.mark.parametrize("empirical_bayes", [True, False])
@pytest.mark.parametrize("protect", ["age + sex", None])
def test_agrees_with_neurocombat(protect, empirical_bayes):
    data = three_sites()
    found = harmonize(data, protect=protect, empirical_bayes=empirical_bayes)
    assert_allclose(found, reference(data, bool(protect), eb=empirical_bayes), rtol=1e-7)


@given(st.integers(1, 3), st.sampled_from(["1MB", "4GB"]))
def test_blocks_do_not_matter(workers, memory):
    data = three_sites(1100)
    found, whole = (
        derivation_of(harmonize(data, protect="age", **options)).compute(5)
        for options in ({"workers": workers, "memory": memory}, {"workers": 1})
    )
    assert_allclose(found, whole, rtol=1e-12)


def test_gaps_stay_out_of_the_priors():
    data = three_sites()
    data[:, 0], data[4, 1], data[5, 2] = 0, np.nan, np.inf
    data["age"].values[7] = np.nan
    with pytest.warns(BrainlakeWarning) as notes:
        found = harmonize(data, protect="age + sex").compute()
    said = " ".join(str(note.message) for note in notes)
    assert "sub-007 (missing age)" in said and "in all: 2 locations" in said
    assert (found[:, 0] == 0).all() and found[:, 1:3].isnull().all()
    assert_allclose(found[:, 3:], reference(data.drop_sel(subject="sub-007")[:, 3:]), rtol=1e-7)


def test_a_later_glm_needs_the_site_and_is_told_so():
    random = np.random.default_rng(0)
    site, group = np.repeat([0, 1], 30), np.repeat([0, 1, 0, 1], [25, 5, 5, 25])
    values = random.normal(size=(60, 5000)) + random.normal(size=(2, 5000))[site]
    found = harmonize(cohort(values, site=site, group=group), protect="group")
    with pytest.warns(BrainlakeWarning, match=r"harmonised by site.*Add C\(site\)"):
        assert (brainlake.glm(found, "group").p < 0.05).mean() > 0.1
    valid = brainlake.glm(found, "group + C(site)", test="group")
    assert (valid.p < 0.05).mean() == pytest.approx(0.05, abs=0.012) and not valid.attrs["notes"]


def test_mistakes_are_explained():
    data = three_sites()
    data = data.assign_coords(tesla=1.5 + 1.5 * (data.site == "A"), one=("subject", ["x"] * 70))
    for options, message in [
        ({"site": "scanner"}, "There is no column 'scanner'"),
        ({"site": "one"}, "needs 2 to 1,000 sites"),
        ({"site": "age"}, "only one of"),
        ({"protect": "age + tesla"}, "tesla is a combination of"),
        ({"protect": "age + C(site)"}, "take it out of --protect"),
    ]:
        with pytest.raises(ModelError, match=message):
            with_flags(harmonize)(data, **options)


def test_a_stored_measure_follows_its_cohort_and_covariates(cli, store, tmp_path):
    data = three_sites()

    def load_covariates(data):
        columns = {name: data[name].values for name in ("site", "age", "sex")}
        table = save_table(tmp_path / "p.tsv", {"participant_id": data.subject.values, **columns})
        cli("participants", store, table, *["--overwrite"] * (data.age[0] == 99).item())

    def run(*more):
        said = cli(
            "derive", "harmonize", store, "m", "--name", "h", "--protect", "age + sex", *more
        )
        return said, brainlake.open(store).measure("h")

    store_scans(store, "m", list(data.values))
    load_covariates(data)
    _, found = run()
    assert_allclose(found, reference(data), rtol=1e-7)
    assert found.attrs["history"][-1].items() >= {"method": "harmonize", "site": "site"}.items()
    assert "70 unchanged" in run()[0]
    assert_allclose(run("--where", "age > 30")[1], reference(data[data.age > 30]), rtol=1e-7)
    run()
    data["age"].values[0] = 99
    load_covariates(data)
    assert_allclose(run()[1], reference(data), rtol=1e-7)

    compute = derivation_of(harmonize(brainlake.open(store).measure("m"))).compute
    assert_array_equal(pickle.loads(pickle.dumps(compute))(40), compute(40))
