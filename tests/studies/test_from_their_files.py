"""Real studies, from their files as published to a GLM."""

import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import spearmanr

import brainlake
from brainlake.store.attachments.metrics import read_metrics

pytestmark = pytest.mark.realdata


def test_aomic_piop2(real_data, cli, store, tmp_path):
    formats, dataset = real_data / "formats", tmp_path / "ds"
    for producer in ("freesurfer", "mriqc"):
        shutil.copytree(formats / producer / "aomic-piop2", dataset / "derivatives" / producer)
    shutil.copy(formats / "aomic-piop2/participants.tsv", dataset)
    cli("ingest", store, dataset)
    model = "age + sex + eTIV + cjv"
    cli("glm", store, "thickness_aparc", model, "--test", "age", "--name", "age")

    study, region = brainlake.open(store), "lh_bankssts_thickness"
    assert study.measure("thickness_aparc").sel(subject="sub-0001", region=region) == np.float32(
        2.451
    )
    volumes = study.measure("volume_aseg")
    assert volumes.shape == (226, 45)
    assert float(volumes.sel(region="Left-Hippocampus").mean()) == pytest.approx(4062.981)
    assert study.participants["age"].mean() == pytest.approx(21.9554, abs=1e-4)
    quality = read_metrics(store)
    assert quality["mriqc_T1w"].loc["sub-0001", "cjv"] == pytest.approx(0.290902, abs=1e-6)
    assert quality["mriqc_bold"]["fd_mean"].agg(["size", "mean"]).round(6).tolist() == [
        896,
        0.127134,
    ]

    paths = "participants.tsv", "*/*/*thickness_hemi-lh.tsv", "*/*/group_T1w.tsv"
    people, left, t1 = (pd.read_csv(next(dataset.glob(p)), sep="\t", index_col=0) for p in paths)
    table = people.join(left).join(t1.rename(lambda name: name.removesuffix("_T1w")))
    table["eTIV"] /= 1e6
    expected = smf.ols(f"{region} ~ {model}", table).fit().tvalues["age"]
    assert float(study.result("age").t.sel(region=region)) == pytest.approx(expected, rel=1e-4)


def test_abide(real_data, cli, store):
    abide = real_data / "studies/abide"
    cli("ingest", store, abide / "freesurfer6")
    participants = "participants", store, abide / "Phenotypic_V1_0b_preprocessed1.csv"
    cli(*participants, "--id-column", "FILE_ID", "--na-values", "no_filename", "-9999")
    model = "AGE_AT_SCAN + C(SEX) + C(DX_GROUP) + SITE_ID"
    cli("glm", store, "thickness_aparc", model, "--test", "AGE_AT_SCAN", "--name", "age")
    result = brainlake.open(store).result("age")
    assert result.t.size == 68 and int((result.p_fdr < 0.05).sum()) == 64
    assert result.t.idxmin() == "rh_precuneus_thickness"
    assert float(result.t.min()) == pytest.approx(-19.8321, abs=1e-3)


def test_neurolib_connectomes_and_series_from_matlab_files(real_data, store):
    home = f"{real_data}/studies/neurolib_gw/{{subject}}"
    brainlake.add_scans(store, f"{home}/structural/DTI_CM.mat", name="sc")
    brainlake.add_scans(store, f"{home}/functional/*.mat", name="bold", layout="region-by-time")
    edges, series = (brainlake.open(store).measure(name) for name in ("sc", "bold"))
    rows, columns = (edges[end].values.astype(int) - 1 for end in ("region_a", "region_b"))
    upper, found = np.triu_indices(94, 1), []
    for weights, frames in zip(edges.values, series.values, strict=True):
        matrix = np.zeros((94, 94))
        matrix[rows, columns] = weights
        found.append(spearmanr((matrix + matrix.T)[upper], np.corrcoef(frames.T)[upper])[0])
    assert_allclose(found, [0.3942, 0.3167, 0.3728, 0.3339, 0.2830], atol=1e-4)
