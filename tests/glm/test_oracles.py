"""Exhaustive shuffles against the stored results of PALM and SnPM."""

import itertools
import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import brainlake
from tests.support.cohorts import cohort

pytestmark = [
    pytest.mark.realdata,
    pytest.mark.filterwarnings("ignore::brainlake.errors.BrainlakeWarning"),
]

# How far p_perm and p_fwe may be from PALM's. It misses some exact ties, which we count.
EXACT = 1e-12
TOLERANCES = {
    **dict.fromkeys(
        [
            *("t_two_sample", "t_covariates", "t_one_sided", "t_smith", "t_group_covariate_cmcx"),
            *("F_covariate", "flip_mean", "within_blocks", "corrcon", "within_blocks_unmodelled"),
            *("whole_blocks", "whole_and_within", "whole_block_flips"),
        ],
        (EXACT, EXACT),
    ),
    **dict.fromkeys(["flip_mean_covariate", "G_flip"], (3 / 1024 + EXACT, EXACT)),
    **dict.fromkeys(["F_one_way", "corrcon_groups"], (0.014, 0.003)),
}
# The model leaves their blocks out, so that our p is the shuffles'.
DEPENDENT = {"within_blocks_unmodelled", "whole_blocks", "whole_and_within", "whole_block_flips"}
# PALM shuffles these in another way, or has other degrees of freedom.
STATISTIC_ONLY = {"t_group_covariate", "corrcon_t_and_F", "v_flip", "v_flip_zstat"}
# With covariates, PALM's v and G are other statistics than ours.
NO_REFERENCE = {"v_flip_covariate", "v_within_blocks", "G_flip_covariate"}


class PalmCase:
    """One folder of PALM's inputs and outputs, with our fit of the same analysis."""

    def __init__(self, real_data, name):
        self.folder = real_data / "oracles/palm" / name
        asked = json.loads((self.folder.parent / "cases.json").read_text())[name]["brainlake"]
        self.y = np.loadtxt(self.folder / "y1.csv", delimiter=",")
        self.table = {} if asked["formula"] == "1" and len(asked) == 1 else self._covariates()
        options = {"errors": "equal", "permutations": 10_000, "permutation_p": True}
        self.fit = brainlake.glm(cohort(self.y, **self.table), **asked, **options)

    def _covariates(self):
        return pd.read_csv(self.folder / "covariates.csv").to_dict("list")

    def palm(self, ending=""):
        """Return the output whose name has this ending, with a row for each contrast if several."""
        files = [
            *self.folder.glob(f"palm_dat_*stat{ending}.csv"),
            *sorted(self.folder.glob(f"palm_dat_*stat{ending}_c?.csv"), key=lambda f: f.stem[-1]),
        ]
        assert files
        return np.squeeze([np.loadtxt(file, delimiter=",") for file in files])


def test_every_palm_case_that_we_can_run_is_accounted_for(real_data):
    cases = json.loads((real_data / "oracles/palm/cases.json").read_text())
    ours = {name for name, case in cases.items() if case["brainlake"]}
    assert ours == {*TOLERANCES, *STATISTIC_ONLY, *NO_REFERENCE}


@pytest.mark.parametrize("name", TOLERANCES)
def test_statistics_and_every_p_match_palm(real_data, name):
    case, (uncorrected, corrected) = PalmCase(real_data, name), TOLERANCES[name]
    fit = case.fit
    assert fit.attrs["exhaustive"]
    statistic = "z" if name == "G_flip" else "t" if "t" in fit else "F"
    assert_allclose(fit[statistic], case.palm(), rtol=0, atol=2e-9)
    assert_allclose(fit.p, case.palm("_uncp" if name in DEPENDENT else "_uncparap"), 0, EXACT)
    assert_allclose(fit.p_perm, case.palm("_uncp"), 0, uncorrected)
    assert_allclose(
        fit.p_fwe, case.palm("_cfwep" if "contrast" in fit.dims else "_fwep"), 0, corrected
    )


@pytest.mark.parametrize(
    ("name", "statistic"), [("t_group_covariate", "t"), ("corrcon_t_and_F", "z"), ("v_flip", "t")]
)
def test_the_statistic_matches_palm_where_its_p_is_no_reference(real_data, name, statistic):
    case = PalmCase(real_data, name)
    assert_allclose(case.fit[statistic], case.palm(), rtol=0, atol=2e-9)


@pytest.mark.parametrize("name", ["v_flip", "v_flip_zstat"])
def test_the_p_of_v_is_welchs_whereas_palm_takes_a_third_of_the_dof(real_data, name):
    case = PalmCase(real_data, name)
    second = np.array(case.table["g"]) == 1
    welch = stats.ttest_ind(case.y[second], case.y[~second], equal_var=False)
    for variable, expected in {"t": welch.statistic, "dof": welch.df, "p": welch.pvalue}.items():
        assert_allclose(case.fit[variable], expected, rtol=1e-9)
    with_a_third = 2 * stats.t.sf(np.abs(case.fit.t), case.fit.dof / 3)
    assert_allclose(with_a_third, case.palm("_uncparap"), rtol=1e-8)


@pytest.fixture(scope="module")
def snpm(real_data):
    """Return a reader of SnPM's maps, our fit, and each voxel's uncorrected p by brute force."""

    def read(name):
        return nib.load(real_data / "oracles/snpm_anova" / name).get_fdata().ravel(order="F")

    y = np.array([read(f"test_data_{number:02}.nii") for number in range(1, 7)])
    data, options = cohort(y, group=list("aabbcc")), {"permutations": 90, "permutation_p": True}
    orders = np.array(sorted(set(itertools.permutations("aabbcc"))))
    null = np.array([stats.f_oneway(*(y[o == g] for g in "abc")).statistic for o in orders])
    counted = (null >= null[0] * (1 - 1e-9) - 1e-14).mean(axis=0)
    assert_allclose(counted[[102, 124, 288]], [13 / 15, 1, 1])
    return read, brainlake.glm(data, "group", errors="equal", **options), counted


def test_a_one_way_anova_matches_snpm_and_misses_no_tie(snpm):
    read, fit, counted = snpm
    assert fit.attrs["exhaustive"] and fit.attrs["locations"]["tested"] == 1000
    assert_allclose(fit.F, read("snpmF.img"), rtol=1e-9, atol=1e-12)
    assert_allclose(fit.p_fwe, 10 ** -read("lP_FWE+.img"), rtol=1e-9)
    # F is all but 0 at voxels 124 and 288, where z is steep and a tie is easily missed.
    assert_allclose(fit.p_perm, counted, rtol=EXACT)
