"""Results hold what is declared of them, and are built from that declaration."""

import inspect

import numpy as np
import pytest

import brainlake
from brainlake.pipeline.analysis import variables
from brainlake.spaces.coordinates import location_dim
from tests.support.cohorts import cohort, store_scans
from tests.support.retests import retest_table

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.errors.BrainlakeWarning")
N = 24


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Results of every kind with every option that adds a variable, and their functions."""
    random, root = np.random.default_rng(0), tmp_path_factory.mktemp("kinds") / "study.zarr"
    people = {"age": np.linspace(20, 70, N), "site": ["A", "B"] * 12, "group": list("xyz") * 8}
    data, other = (cohort(random.normal(size=(N, 30)), **people) for _ in "ab")
    visits = {"participant": np.repeat(np.arange(N), 2).astype(str), "session": ["1", "2"] * N}
    twice = cohort(retest_table(N, 2, 30).reshape(2 * N, -1), **visits)
    store_scans(root, "bold", list(random.normal(size=(8, 20, 30))))
    series = brainlake.open(root).measure("bold").assign_coords(site=("subject", ["A", "B"] * 4))
    edges = brainlake.derive.connectivity(series).compute()
    shuffled = {"permutations": 20, "permutation_p": True, "effect_sizes": True}
    compared = {"versus": other, "bootstraps": 100}
    calls = [
        (brainlake.glm, (data, "site + group"), {"test": ["site", "group"], **shuffled}),
        (brainlake.glm, (data, "group"), {}),
        (brainlake.glm, (data, "site + group"), {"test": ["site", "group"], "errors": "robust"}),
        (brainlake.glm, (twice, "session"), {"random": "participant"}),
        (brainlake.glm, (edges, "site"), {"tfce": True, "cluster_threshold": 0.05, **shuffled}),
        (brainlake.sync_pairwise, (series, "site"), {"permutations": 20, "method": "mdmr"}),
        (brainlake.sync_atlas, (series,), {}),
        (brainlake.reliability, (twice,), {"effect": 0.3, "versus": twice**2, "bootstraps": 100}),
        (brainlake.validity, (data, "age"), {"split": 40, **compared}),
        (brainlake.validity, (data, "age"), {"covariates": "site", **compared}),
        (brainlake.predict, (data, "age"), {"model": "cpm", "folds": 3, "grid": 0.05}),
        (brainlake.predict, (data, "site"), {"folds": 3, "permutations": 20}),
        (brainlake.pls, (data, "site"), {"permutations": 20, "bootstraps": 100}),
        (brainlake.agreement, ({"a": data[0], "b": data[1]},), {}),
    ]
    return [(function, function(*args, **keywords)) for function, args, keywords in calls]


def test_every_variable_is_declared_with_its_dims(results):
    for _, result in results:
        for name, values in result.items():
            declared = variables.declared(result.attrs["kind"], name)
            dims = [variables.LOCATION if d == location_dim(result) else d for d in values.dims]
            assert declared.meaning, name
            assert tuple(d for d in dims if d not in ("contrast", "coefficient")) == declared.dims


def test_every_declared_variable_is_held_by_some_result(results):
    assert set(variables.SHARED) <= {name for _, result in results for name in result}
    for kind, declared in variables.BY_KIND.items():
        assert set(declared) <= {n for _, r in results if r.attrs["kind"] == kind for n in r}


def test_every_attribute_is_declared_or_is_an_argument(results):
    for function, result in results:
        declared = variables.ATTRIBUTES | variables.ATTRIBUTES_BY_KIND.get(result.attrs["kind"], {})
        arguments = {"where", *inspect.signature(function).parameters}
        assert set(result.attrs) - arguments <= set(declared)
        for name in result.attrs.keys() & declared.keys():
            assert result.attrs[name] is None or isinstance(result.attrs[name], declared[name].type)


def test_a_result_is_built_with_declared_dims_and_any_other_name_is_a_map():
    like = cohort(np.zeros((2, 3)))
    dim = location_dim(like)
    arrays = {"mine": np.ones(3), "t": np.ones((2, 3)), "mae": np.ones(1)}
    like = like.assign_coords(mine=(dim, [1, 2, 3]))
    result = variables.as_result("predict", arrays, like, contrast=["a", "b"], fold=[1])
    assert [values.dims for values in result.values()] == [(dim,), ("contrast", dim), ("fold",)]
    assert result["fold"].dtype == object and result["fold"].item() == "1"
    assert result[dim].equals(like[dim].drop_vars("mine")) and "subject" not in result.coords
