"""Prediction finds nothing in simulated noise, whatever the sites, covariates and families."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import balanced_accuracy_score, roc_auc_score
from sklearn.model_selection import GroupKFold

from brainlake import predict
from brainlake.errors import ModelError
from brainlake.pipeline.analysis.scans import Scans
from brainlake.pipeline.evaluation import cross_validation
from brainlake.pipeline.evaluation.dependence import target_shuffles, units_of
from brainlake.pipeline.evaluation.folds import nested_folds
from tests.support.cohorts import cohort
from tests.support.commands import with_flags

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.errors.BrainlakeWarning")
PROTECTED = {"harmonize": "site", "protect": "age"}


def four_sites(seed, gap=0, effect=0.0, n=120, size=600):
    """Sites of unequal noise whose mean ages are `gap` apart, and a score that follows age."""
    random, site = np.random.default_rng(seed), np.arange(n) % 4
    age = random.normal(50, 10, n) + gap * site
    values = random.normal(size=(n, size)) * np.array([0.8, 0.95, 1.1, 1.25])[site, None]
    values += 0.3 * random.normal(size=(4, size))[site]
    values += effect * np.outer(age / 10, random.normal(size=size))
    return cohort(values, age=age, score=age + random.normal(0, 4, n), site=site)


def twins(seed, n=120, size=200, name="family"):
    random, family = np.random.default_rng(seed), np.arange(n) // 2
    values = random.normal(size=(n, size))[family] + random.normal(size=(n, size))
    score = random.normal(size=n)[family] + 0.5 * random.normal(size=n)
    return cohort(values, score=score, **{name: family})


def two_classes(seed, effect, n=100, share=0.15, size=150):
    random = np.random.default_rng(seed)
    ill = random.permutation(n) < share * n
    values = random.normal(size=(n, size)) + effect * ill[:, None]
    return cohort(values, ill=ill.astype(int), label=np.where(ill, "patient", "control"))


def notes(data, target="score", **options):
    return " ".join(predict(data, target, **{"grid": 100, "folds": 4, **options}).attrs["notes"])


@pytest.mark.parametrize("folds", [4, "site"])
@pytest.mark.parametrize("gap", [0, 8])
def test_a_protected_covariate_is_not_read_back_from_noise(folds, gap):
    found = []
    for seed in range(8):
        data = four_sites(seed, gap)
        result = predict(data, "score", folds=folds, grid=100, **PROTECTED)
        pairs = (values.values.reshape(-1, 4) for values in (result.predicted, result.observed))
        found.append([result.attrs["summary"]["r"], *stats.pearsonr(*pairs)[0]])
    pooled, *by_site = np.mean(found, axis=0)
    assert pooled < 0.1 and np.abs(by_site).max() < 0.2


def test_inner_folds_find_no_protected_covariate_to_tune_for():
    for seed in range(3):
        result = predict(four_sites(seed, 8), "score", folds=3, grid=[1, 1e6], **PROTECTED)
        assert (result.chosen == 1e6).all()


@pytest.mark.parametrize("folds", [4, "site"])
def test_held_out_covariates_are_unused_and_a_real_effect_is_found(folds):
    data, options = four_sites(0, 8, effect=0.12), {"folds": folds, "grid": 100, **PROTECTED}
    before = predict(data, "score", **options)
    held = (before.held_out_in == "1").values
    data["age"].values[held] = 200 - 2 * data["age"].values[held]
    assert_allclose(predict(data, "score", **options).predicted[held], before.predicted[held])
    assert before.attrs["summary"]["r"] > 0.75 and before.attrs["summary"]["within_site_r"] > 0.6


def test_groups_stop_twins_from_predicting_each_other():
    apart, together = (
        [predict(twins(seed), "score", grid=10, groups=groups) for seed in range(4)]
        for groups in (None, "family")
    )
    assert min(result.attrs["summary"]["r"] for result in apart) > 0.3
    assert np.mean([result.attrs["summary"]["r"] for result in together]) < 0.1
    assert "--groups family" in apart[0].attrs["notes"][0] and not together[0].attrs["notes"]


@pytest.mark.parametrize("folds", [3, "third"])
def test_no_fold_divides_a_group_or_a_participant_who_is_in_two(folds):
    rows = np.arange(120)
    people = np.where(rows == 2, 1, rows).astype(str)
    data = twins(0).assign_coords(participant=("subject", people), third=("subject", rows // 40))
    scans, whole = Scans.of(data), np.maximum(rows // 2, 1)
    units = units_of(scans, "family")
    for fold in nested_folds(scans, data.score.values, folds, units, "family", 0, True)[1]:
        inner = [(fold.train[a], fold.train[b]) for a, b in fold.inner]
        assert len(inner) == 10
        for train, test in [(fold.train, fold.test), *inner]:
            assert not set(whole[train]) & set(whole[test])


def test_scans_without_a_group_are_listed():
    data = twins(0)
    data["family"] = data.family.where(data.subject != "sub-007")
    result = predict(data, "score", groups="family", grid=1, folds=2)
    assert result.attrs["dropped"] == {"sub-007": "missing family"}


def test_only_columns_of_families_get_the_note():
    for name in ("Family_ID", "fam_id", "rel_family_id", "twin_pair", "Mother_ID", "household"):
        assert f"--groups {name}" in notes(twins(0, name=name))
    for name in ("mother_age", "family_income", "n_siblings", "repair"):
        assert not notes(twins(0, name=name))
    for values in (np.arange(120), np.arange(120) % 2):
        assert not notes(twins(0).assign_coords(family=("subject", values)))


def test_the_site_alone_is_scored_in_the_same_folds():
    data = four_sites(0, gap=12).rename(site="SITE_ID")
    result = predict(data, "score", folds=4)
    table = result[["observed", "predicted", "held_out_in"]].to_dataframe()
    table["site"] = data.SITE_ID.values
    for _, held in table.groupby("held_out_in"):
        train = table.drop(held.index)
        table.loc[held.index, "guess"] = held.site.map(train.groupby("site")["observed"].mean())
        table.loc[held.index, "own"] = held.predicted - train.observed.mean()
    centred = table[["observed", "own"]] - table.groupby("site")[["observed", "own"]].transform(
        "mean"
    )
    summary = result.attrs["summary"]
    assert summary["site_r"] == pytest.approx(table.guess.corr(table.observed))
    assert summary["within_site_r"] == pytest.approx(centred.own.corr(centred.observed))
    assert summary["r"] > 0.5 and "SITE_ID accounts for much" in result.attrs["notes"][0]


def test_the_site_is_found_or_named_and_gets_a_note_only_if_it_matters():
    data = four_sites(0, gap=12)
    assert not notes(four_sites(0, effect=0.2))
    assert not notes(data.rename(site="center_of_mass"))
    assert "place accounts" in notes(data.rename(site="place"), site="place")
    data["site"] = data.site.where(data.subject != "sub-007")
    result = predict(data, "score", grid=1, folds=2)
    assert result.attrs["site"] == "site" and not result.attrs["dropped"]


@pytest.mark.parametrize("model", ["ridge", "svr", "cpm"])
@pytest.mark.parametrize("target", ["score", "old"])
def test_a_null_score_is_that_of_a_whole_run_on_the_shuffled_target(model, target, monkeypatch):
    data = four_sites(0, effect=0.5, n=40, size=60)
    data["old"] = data.age > 50
    options = {"model": model, "folds": 2, "seed": 5}
    result = predict(data, target, permutations=3, workers=1, **options)
    scans, observed = Scans.of(data), result.observed.values
    shuffles = target_shuffles(scans, observed, units_of(scans, None), data.site.values, 3, 5)
    for order, score in zip(shuffles.draw(0), result.null_score.values, strict=True):
        again = predict(data.assign_coords(new=("subject", observed[order])), "new", **options)
        assert_allclose(score, again.attrs["summary"][result.attrs["tested_score"]])
    summary = result.attrs["summary"]
    assert (
        summary["p"] == (1 + (result.null_score >= summary[result.attrs["tested_score"]]).sum()) / 4
    )
    monkeypatch.setattr(cross_validation, "_MOST_TARGETS", 2)
    in_parts = predict(data, target, permutations=3, workers=2, **options)
    assert_allclose(in_parts.null_score, result.null_score)


def test_shuffles_move_families_whole_and_keep_values_in_their_site():
    family = np.random.default_rng(0).permutation(np.repeat(np.arange(30), [1, 2, 3] * 10))
    site = family % 2
    site[np.flatnonzero(family == 2)[0]] = 1
    scans = Scans.of(cohort(np.zeros((60, 2)), family=family))
    orders = target_shuffles(scans, np.arange(60.0), units_of(scans, "family"), site, 50, 0).draw(0)
    assert (site[orders] == site).all() and (family[orders] != family).mean() > 0.6
    assert (pd.DataFrame(family[orders].T).groupby(family).nunique() == 1).all(axis=None)


def test_a_target_that_the_site_determines_cannot_be_significant():
    data = four_sites(0)
    result = predict(data.assign_coords(ill=data.site > 1), "ill", folds=3, permutations=50)
    assert result.attrs["summary"]["auc"] > 0.9 and result.attrs["summary"]["p"] == 1
    assert "leaves 1 order" in result.attrs["notes"][0]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "sites", "twins"])
def test_p_holds_its_level(case):
    p = []
    for seed in range(100):
        data, target, options = {
            "plain": (two_classes(seed, 0, 40, 0.3, 30), "label", {}),
            "sites": (four_sites(seed, 12, n=40, size=30), "score", {}),
            "twins": (twins(seed, 40, 30), "score", {"groups": "family"}),
        }[case]
        result = predict(data, target, folds=3, grid=30, permutations=39, seed=seed, **options)
        p.append(result.attrs["summary"]["p"])
    assert np.mean(np.array(p) <= 0.05) <= 0.11 and 0.42 < np.mean(p) < 0.6


@pytest.mark.parametrize("model", ["ridge", "svr", "cpm"])
def test_unequal_classes_are_told_apart_and_scored_as_by_scikit_learn(model):
    data = two_classes(0, 0.45)
    text, numeric = (predict(data, name, model=model, folds=4) for name in ("label", "ill"))
    summary = text.attrs["summary"]
    accuracy = balanced_accuracy_score(data.label, text.predicted_class)
    assert summary["balanced_accuracy"] == pytest.approx(accuracy) and accuracy > 0.8
    assert summary["auc"] == pytest.approx(roc_auc_score(data.ill, text.decision))
    assert numeric.attrs["summary"] == summary and text.attrs["classes"] == ["control", "patient"]
    splitter = GroupKFold(4, shuffle=True, random_state=0)
    _, first = next(splitter.split(data.values, groups=data.subject.values))
    assert list(np.flatnonzero(numeric.held_out_in == "1")) == list(first)


def test_the_auc_of_noise_is_not_biased_by_training_means():
    results = [predict(two_classes(s, 0, 60), "ill", grid=1e6, folds=5) for s in range(30)]
    assert np.mean([roc_auc_score(r.observed, r.predicted) for r in results]) < 0.4
    for score in ("auc", "balanced_accuracy"):
        assert np.mean([r.attrs["summary"][score] for r in results]) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("model", ["ridge", "svr", "cpm"])
def test_a_rare_class_is_in_every_training_set(model):
    data = two_classes(0, 1, 20, 0.1, 10)
    for seed in range(4):
        options = {"model": model, "grid": 0.1, "folds": 2, "seed": seed, "permutations": 5}
        result = predict(data, "label", **options)
        assert set(result.held_out_in.values[data.ill == 1]) == {"1", "2"}
        assert np.isfinite(result.null_score).all()


def test_mistakes_with_groups_sites_and_classes_are_explained():
    rows = np.arange(120)
    data = twins(0).assign_coords(half=("subject", rows % 2), one=("subject", rows == 0))
    for target, options, message in [
        ("score", {"groups": "family", "folds": "half"}, "groups of family have scans in more"),
        ("score", {"groups": "half"}, "from 2 to the 2 groups of half"),
        ("score", {"groups": "half", "folds": 2}, "inner folds need two"),
        ("score", {"groups": "famly"}, "Did you mean 'family'"),
        ("score", {"site": "subject"}, "120 values in 120 scans"),
        ("half", {"site": "half"}, "cannot be --site too"),
        ("one", {}, "only one value of the target"),
        ("score", {"permutations": -1}, "--permutations must be a whole number"),
    ]:
        with pytest.raises(ModelError, match=message):
            with_flags(predict)(data, target, **options)


def test_a_column_of_folds_counts_as_the_site_whatever_its_name():
    random, wave = np.random.default_rng(0), np.repeat(list("abcd"), 10)
    data = cohort(random.normal(size=(40, 20)), score=random.normal(size=40), wave=wave)
    assert predict(data, "score", folds="wave", grid=1).attrs["site"] == "wave"
