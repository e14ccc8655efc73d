"""With `errors="equal"` and an explicit shuffle, glm repeats the numbers of release 0.1.0."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import brainlake
from brainlake.spaces.grid import Grid
from brainlake.spaces.voxels import VoxelSpace
from tests.support.cohorts import cohort

pytestmark = pytest.mark.filterwarnings("ignore::brainlake.errors.BrainlakeWarning")

DESIGNS = {
    "permute": {"shuffle": "permute"},
    "smith": {"shuffle": "permute", "scheme": "smith"},
    "F": {"shuffle": "permute", "test": "site"},
    "blocks": {"shuffle": "permute", "blocks": "site"},
    "whole blocks": {"shuffle": "permute", "whole_blocks": "family"},
    "flips": {"shuffle": "flip"},
    "variance groups": {"shuffle": "flip", "variance_groups": "group"},
    "bootstrap": {"shuffle": "bootstrap", "variance_groups": "group"},
    "missing": {"shuffle": "permute", "min_coverage": 0.8},
    "tfce": {"shuffle": "permute", "tfce": True},
}
# From that release, at the second voxel: z and p, then how many of 200 shuffles reached it there
# and anywhere (by TFCE, if that was asked for), and the mean of the shuffles' maxima.
RELEASED = {
    "permute": (2.27904, 0.0226646, 6, 136, 2.62895),
    "smith": (2.27904, 0.0226646, 6, 137, 2.62746),
    "F": (-0.832621, 0.797471, 162, 200, 5.0551),
    "blocks": (2.27904, 0.0226646, 8, 142, 2.73034),
    "whole blocks": (2.27904, 0.015, 3, 184, 3.14873),
    "flips": (2.27904, 0.0226646, 21, 198, 3.65591),
    "variance groups": (1.54241, 0.122974, 24, 200, 2.60347),
    "bootstrap": (1.54241, 0.122974, 40, 195, 2.74236),
    "missing": (2.14381, 0.0320484, 10, 164, 2.51035),
    "tfce": (2.27904, 0.0226646, 6, 153, 2.62895),
}


def simulated(missing=False):
    """Return skewed values whose variance differs by group, which the default would act on."""
    random, n = np.random.default_rng(0), 48
    age, group, site = random.uniform(20, 70, n), np.arange(n) % 4 == 0, np.arange(n) // 16
    y = random.gamma(4, size=(n, 60)) * (1 + group[:, None]) - 4 * group[:, None]
    y += site[:, None]
    if missing:
        y[random.random(y.shape) < 0.04] = np.nan
    columns = {"age": age, "group": np.where(group, "b", "a"), "site": np.array(list("xyz"))[site]}
    space = VoxelSpace(Grid.of((5, 4, 3), np.eye(4)))
    return cohort(y.astype(np.float32), space, **columns, family=np.arange(n) // 2)


def numbers(name, **more):
    options = {"test": "group", "permutations": 199, "permutation_p": True, **DESIGNS[name], **more}
    fit = brainlake.glm(simulated(name == "missing"), "age + group + site", **options)
    corrected = fit.get("p_tfce_fwe", fit.p_fwe)
    found = fit.z[1], fit.p[1], 200 * fit.p_perm[1], 200 * corrected[1]
    return [*map(float, found), np.mean(fit.attrs["null_max"])]


@pytest.mark.parametrize("name", DESIGNS)
def test_equal_errors_repeat_the_first_release(name):
    assert_allclose(numbers(name, errors="equal"), RELEASED[name], rtol=2e-5)
