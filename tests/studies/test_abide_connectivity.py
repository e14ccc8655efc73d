"""ABIDE, from its 344 time series through `connectivity` and `glm` to the known result."""

import numpy as np
import pytest

import brainlake

pytestmark = [pytest.mark.realdata, pytest.mark.slow]


def test_autism_and_age_effects_on_connectivity(cli, real_data, store):
    folder = real_data / "studies/abide"
    cli("ingest", store, folder / "rois_cc200/{subject}_rois_cc200.1D", "--name", "rest")
    table = folder / "Phenotypic_V1_0b_preprocessed1.csv"
    cli(
        "participants",
        store,
        table,
        "--id-column",
        "FILE_ID",
        "--na-values",
        "no_filename",
        "--skip-bad",
    )
    said = cli("derive", "connectivity", store, "rest", "--name", "fc")
    assert "344 scans added" in said and "2 scans: NYU_0051062, NYU_0051118" in said

    formula = "C(DX_GROUP) + AGE_AT_SCAN + C(SEX) + func_mean_fd + SITE_ID"
    where = "subject not in ['NYU_0051062', 'NYU_0051118']"
    for name, term in (("control", "C(DX_GROUP)"), ("age", "AGE_AT_SCAN")):
        asked = "--test", term, "--name", name, "--where", where, "--errors", "equal"
        cli("glm", store, "fc", formula, *asked)
    control, age = map(brainlake.open(store).result, ("control", "age"))
    autism, (rows, columns) = -control.t.values, np.triu_indices(200, 1)
    assert control.attrs["dof"] == 334
    assert autism.min() == pytest.approx(-5.2818, abs=5e-5)
    assert (rows[autism.argmin()], columns[autism.argmin()]) == (53, 99)
    assert ((control.p_fdr <= 0.05).sum(), (control.p <= 0.05 / 19_900).sum()) == (344, 10)
    assert age.t.max() == pytest.approx(5.0674, abs=5e-5) and (age.p_fdr <= 0.05).sum() == 212
