import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import brainlake
from brainlake.pipeline.analysis.blocks import BlockSource, MemoryNeed
from brainlake.pipeline.analysis.sweep import Outputs, Rounds, sweep
from brainlake.pipeline.execution.progress import listening
from brainlake.pipeline.execution.runner import Runner
from tests.support.cohorts import cohort

N = 5


@given(st.integers(1, 60), st.integers(1, 20), st.integers(1, 30), st.integers(1, 9), st.data())
@pytest.mark.parametrize("whole_maps", [False, True])
def test_any_cut_by_locations_and_rounds_gives_numpys_answer(
    whole_maps, size, alignment, count, step, data
):
    random = np.random.default_rng(size)
    first, second = random.normal(size=(2, N, size))
    weights, inside = random.normal(size=(count, N)), random.random(size) < 0.7
    inside[random.integers(size)] = True

    def kernel(part):
        if whole_maps:
            a, b = (np.hstack([v[:, part.inside[c]] for c, v in part.stream(m)]) for m in (0, 1))
        else:
            a, b = part.read(0), part.read(1)
        products = weights[part.rounds] @ (a - b)
        return Outputs(
            {"mean": (a - b).mean(axis=0)},
            {"total": products.sum()},
            {"positive": (products > 0).sum(axis=0)},
            {"largest": products.max(axis=1)},
        )

    sources = [BlockSource(values, np.arange(N), alignment) for values in (first, second)]
    runner, rounds = Runner(None, data.draw(st.integers(1, 8))), Rounds(count, step, whole_maps)
    found = sweep(kernel, sources, inside, runner, "Sweeping", MemoryNeed(1), rounds)
    products = weights @ (first - second)
    assert_allclose(found.maps["mean"], np.where(inside, (first - second).mean(axis=0), np.nan))
    assert_allclose(found.sums["total"], products[:, inside].sum(), atol=1e-9)
    assert_array_equal(found.counts["positive"], (products > 0).sum(axis=0) * inside)
    assert_allclose(found.maxima["largest"], products[:, inside].max(axis=1))


def test_few_locations_are_shared_out_by_shuffles_and_give_the_same_p():
    random, tasks = np.random.default_rng(0), []
    data = cohort(np.float32(random.normal(size=(40, 30))), x=random.normal(size=40))
    with listening(lambda label, done, total: tasks.append(total)):
        alone, shared = (
            brainlake.glm(data, "x", permutations=9000, permutation_p=True, workers=workers)
            for workers in (1, 4)
        )
    assert set(tasks) == {1, 4}
    assert alone.identical(shared)
