import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

from brainlake.stats.corrections import adjust

PEERS = {"BH": "fdr_bh", "BY": "fdr_by", "hochberg": "simes-hochberg"}


@pytest.mark.parametrize("method", ["BH", "BY", "holm", "hochberg", "hommel", "bonferroni"])
def test_corrections_match_statsmodels_and_pass_over_nan(method):
    p = (np.random.default_rng(0).random(60) ** 5).round(4)
    adjusted = adjust(np.insert(p, 7, np.nan), method)
    assert np.isnan(adjusted[7])
    assert_allclose(np.delete(adjusted, 7), multipletests(p, method=PEERS.get(method, method))[1])
