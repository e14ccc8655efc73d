import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.io import loadmat
from statsmodels.stats.multitest import multipletests

import brainlake
from brainlake.cli import bids_app
from brainlake.formats.registry import open_image, read_mesh
from brainlake.pipeline.brainsuite.spec import KEYS
from tests.support.cohorts import cohort
from tests.support.files import label, save_table, save_volume, simulated_volume
from tests.support.trees import put, save_brainsuite, save_dfs, save_matlab, series_of, thickness_of

N = 10
PEOPLE = pd.DataFrame(
    {
        "subjID": [label(n) for n in range(N)],
        "score": np.random.default_rng(0).normal(size=N).round(2),
        "age (y)": np.random.default_rng(1).uniform(20, 30, N).round(1),
        "sex": list("MFFMFMFFMM"),
        "Exclude": [0] * (N - 1) + [1],
        "Atlas": [1, 1, 1] + [0] * (N - 3),
    }
)
KEPT = PEOPLE[:-1].rename(columns={"age (y)": "age"})
DEFAULTS = {
    "Structural": {
        **{"measure": "sba", "test": "anova", "main_effect": "score", "covariates": ["age (y)"]},
        **{"paired": 0, "smooth": 2.0, "hemi": "both", "exclude_col": "Exclude", "roiid": []},
    },
    "Functional": {
        **{"file_ext": "_task-rest_bold.32k.GOrd.filt.mat", "lentime": 5, "matchT": 0},
        **{"stat_test": "atlas-linear", "pw_pairs": 30, "pw_fdr": 0, "pw_perm": 50},
        **{"outname": "fc", "sig_alpha": 0.05, "save_surfaces": 1, "save_figures": 0},
        **{"atlas_groupsync": 0, "test_all": 1, "colvar_main": "score", "colvar_reg1": "age (y)"},
        **{"colvar_exclude": "Exclude", "colvar_atlas": "Atlas"},
    },
}


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    """Its last scan is in no table."""
    root = save_brainsuite(tmp_path_factory.mktemp("brainsuite"), map(label, range(N + 1)))
    save_table(root / "demographics.tsv", PEOPLE.to_dict("list"))
    return root


def save_fmri(root, ids, task, n_frames):
    for number, name in enumerate(ids):
        path = root / name / f"func/{name}_task-{task}_bold.32k.GOrd.filt.mat"
        if not path.exists():
            save_matlab(path, dtseries=np.uint8(series_of(number, n_frames(number))))


@pytest.fixture
def spec(tree, tmp_path):
    def write(block="Structural", **keys):
        blocks = {name: dict.fromkeys(names, "") for name, names in KEYS.items()}
        paths = {"tsv_fname": str(tree / "demographics.tsv"), "out_dir": str(tmp_path / "out")}
        blocks[block] |= DEFAULTS[block] | paths | keys
        return put(tmp_path / "spec.json", {"BrainSuite": blocks}), "--derivatives", tree

    return write


def test_thickness_maps_carry_bstrs_names_and_statsmodels_values(cli, store, spec, tmp_path):
    said = cli("run", store, *spec(hemi="left", mult_comp="holm"))
    assert "Not applicable here: corr_var, group_var, paired, niter, roiid, roimeas" in said
    values = np.float32([thickness_of(n, "left") / 2 for n in range(N - 1)]).T
    fits = [smf.ols("y ~ score + age", KEPT.assign(y=y)).fit() for y in np.float64(values)]
    t, p = np.transpose([(fit.tvalues["score"], fit.pvalues["score"]) for fit in fits])

    def overlay(name):
        stem = "bstr_anova_score_BCI-DNI_brain.left.mid.cortex"
        return open_image(tmp_path / f"out/{stem}_{name}.dfs").values()[0]

    assert_allclose(overlay("tvalues"), t, 1e-5)
    assert_allclose(overlay("log_pvalues"), -np.sign(t) * np.log10(p), 1e-5)
    holm = multipletests(p, method="holm")[1]
    assert_allclose(overlay("log_pvalues_adjusted"), -np.sign(t) * np.log10(holm), 1e-5)
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert {"cluster.tsv", "report_bstr_anova_score.html"} < written
    assert not any("right" in name for name in written)

    assert "up to date" in cli("run", store, *spec(hemi="left", mult_comp="holm"))
    assert "--overwrite" in cli.refuses("run", store, *spec(hemi="left", covariates=[]))


def test_unequal_variances_leave_the_statistics_classical(cli, store, spec, tmp_path):
    ids, small = [label(n) for n in range(24)], np.arange(24) % 4 == 0
    root = save_brainsuite(tmp_path / "unequal", ids)
    values = np.float32([thickness_of(n, "left") for n in range(24)])
    values[~small] = 2.5 + (values[~small] - 2.5) / 8
    for name, scan in zip(ids, values, strict=True):
        save_dfs(root / name / "anat/atlas.pvc-thickness_0-6mm.left.mid.cortex.dfs", scan)
    table = save_table(root / "t.tsv", {"id": ids, "score": small.astype(int)})
    keys = {"hemi": "left", "smooth": 0, "covariates": [], "exclude_col": ""}
    cli("run", store, spec(tsv_fname=str(table), **keys)[0], "--derivatives", root)

    classical = stats.ttest_ind(np.float64(values[small]), np.float64(values[~small]))
    (path,) = (tmp_path / "out").glob("*_log_pvalues.dfs")
    assert_allclose(10 ** -np.abs(open_image(path).values()[0]), classical.pvalue, 1e-4)
    by_default = brainlake.glm(cohort(values, score=small), "score")
    assert by_default.attrs["errors"] == "robust"
    assert (by_default.p / classical.pvalue).max() > 2


def test_a_t_test_is_welchs_with_bstrs_sign(cli, store, spec, tmp_path):
    keys = {"measure": "dba", "dbameas": "FA", "smooth": 0, "test": "ttest", "group_var": "sex"}
    said = cli("run", store, *spec(**keys))
    assert "F minus M" in said and "main_effect, covariates" in said
    values = np.float64([simulated_volume(n) / 9 for n in range(N - 1)])
    expected = stats.ttest_ind(*(values[KEPT["sex"] == sex] for sex in "FM"), equal_var=False)
    for name, maps in (("tvalues", expected.statistic), ("pvalues", expected.pvalue)):
        image = nib.load(tmp_path / f"out/unpairedttest_sex_BCI-DNI_brain.bfc_{name}.nii.gz")
        assert_allclose(image.get_fdata(), maps, 1e-5)


def test_a_correlation_is_pearsons(cli, store, spec, tmp_path):
    cli("run", store, *spec(measure="tbm", smooth=3, test="corr", corr_var="score"))
    values = np.float64([simulated_volume(n) for n in range(N - 1)])
    expected = stats.pearsonr(np.moveaxis(values, 0, -1), KEPT["score"].to_numpy(), axis=-1)
    image = nib.load(tmp_path / "out/bstr_corr_score_BCI-DNI_brain.bfc_corr_values.nii.gz")
    assert_allclose(image.get_fdata(), expected.statistic, atol=1e-6)


def test_a_mask_confines_the_test_and_perm_adds_corrected_maps(cli, store, spec, tmp_path):
    inside = simulated_volume(0) > 5
    keys = {"measure": "tbm", "smooth": 0, "covariates": [], "pvalue": "perm", "niter": 200}
    cli("run", store, *spec(maskfile=str(save_volume(tmp_path / "mask.nii", inside)), **keys))

    def overlay(name):
        path = tmp_path / f"out/bstr_anova_score_BCI-DNI_brain.bfc_{name}.nii.gz"
        return nib.load(path).get_fdata()

    values = np.float64([simulated_volume(n)[inside] for n in range(N - 1)]).T
    p = stats.pearsonr(values, KEPT["score"].to_numpy(), axis=-1).pvalue
    assert np.isnan(overlay("tvalues")[~inside]).all()
    adjusted = 10 ** -np.abs(overlay("log_pvalues_adjusted")[inside])
    assert_allclose(adjusted, multipletests(p, method="fdr_bh")[1], 1e-4)
    shuffled = np.random.default_rng(0).permuted(np.tile(KEPT["score"], (2000, 1)), axis=1)
    null = np.abs(stats.zscore(shuffled, axis=1) @ stats.zscore(values, axis=1).T).max(axis=1)
    observed = np.abs(stats.zscore(values, axis=1) @ stats.zscore(KEPT["score"].to_numpy()))
    corrected = 10 ** -np.abs(overlay("log_pvalues_fwe")[inside])
    assert_allclose(corrected, (null >= observed[:, None]).mean(axis=1), atol=0.1)


@pytest.mark.parametrize("hemi", ["left", "both"])
def test_an_atlas_surface_names_the_maps_and_carries_them(cli, store, spec, tmp_path, hemi):
    atlas = save_dfs(tmp_path / "mine.left.dfs", np.ones(12))
    raw = bytearray(atlas.read_bytes())
    raw[304:308] = np.float32(-9).tobytes()  # the first vertex
    cli("run", store, *spec(hemi=hemi, atlas=str(put(atlas, bytes(raw)))))
    mesh, _ = read_mesh(tmp_path / "out/bstr_anova_score_mine.left_tvalues.dfs")
    assert mesh.vertices[0, 0] == -9
    assert (tmp_path / "out/bstr_anova_score_mine.right_tvalues.dfs").exists() == (hemi == "both")


def test_a_paired_test_pairs_by_participant(cli, tmp_path, store, spec):
    ids = [f"{label(n)}_ses-{session}" for n in range(4) for session in "AB"]
    root = save_brainsuite(tmp_path / "visits", ids)
    rows = [0, 2, 4, 6, 7, 3, 5, 1]
    columns = {"id": [ids[n] for n in rows], "visit": [ids[n][-1] for n in rows]}
    keys = {"test": "ttest", "paired": 1, "group_var": "visit", "exclude_col": "", "smooth": 0}
    file = spec(measure="tbm", tsv_fname=str(save_table(root / "t.tsv", columns)), **keys)[0]
    cli("run", store, file, "--derivatives", root)
    values = np.float64([simulated_volume(n) for n in range(8)])
    image = nib.load(tmp_path / "out/pairedttest_visit_BCI-DNI_brain.bfc_tvalues.nii.gz")
    assert_allclose(image.get_fdata(), stats.ttest_rel(values[::2], values[1::2]).statistic, 1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"main_effect": "scor"}, "main_effect is 'scor', but must be among the columns"),
        ({"measure": "vbm"}, "one of sba, tbm, dba, roi"),
        ({"smooth": 5}, "smooth5mm"),
        ({"smoth": 2}, "Did you mean 'smooth'"),
        ({"tsv_fname": "absent.tsv"}, "a file that exists"),
        ({"tsv_fname": ""}, "asks for nothing"),
        ({"measure": "roi", "roiid": [999]}, "no ROI 999"),
    ],
)
def test_mistakes_name_their_key(cli, store, spec, tmp_path, keys, message):
    assert message in cli.refuses("run", store, *spec(**keys))
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_functional_tests_write_bfps_files(cli, tree, store, spec, tmp_path):
    save_fmri(tree, PEOPLE["subjID"], "rest", lambda number: 5 + number % 2)
    cli("run", store, *spec("Functional", save_figures=1))
    out = tmp_path / "out"
    distances = loadmat(out / "dist2atlas.mat")["subTest_diff"]
    assert distances.shape == (96_854, N - 1) and np.isnan(distances[:, 0]).sum() == 5_572
    fit = smf.ols("y ~ score + age", KEPT.assign(y=np.float64(distances[70_000]))).fit()
    assert loadmat(out / "fc_pval.mat")["pval"][0, 70_000] == pytest.approx(fit.pvalues["score"])
    assert {"fc.png", "fc_rval.left.dfs", "fc_rval.nii.gz"} < {p.name for p in out.iterdir()}

    again = {"atlas_fname": str(out / "atlas.mat"), "out_dir": str(tmp_path / "again")}
    cli("run", store, *spec("Functional", outname="again", test_all=0, **again))
    rescored = loadmat(tmp_path / "again/dist2atlas.mat")["subTest_diff"]
    assert_allclose(rescored, distances[:, 3:], atol=2e-3)

    keys = {"stat_test": "pairwise-group", "colvar_main": "sex", "outname": "pairs"}
    assert "Subjects are permuted" in cli("run", store, *spec("Functional", **keys))
    assert np.nanmin(loadmat(out / "pairs_corr_pval_max.mat")["corr_pval_max"]) >= 1 / 51


@pytest.mark.slow
def test_an_atlas_group_test_compares_two_groups_distances(cli, tree, store, spec, tmp_path):
    save_fmri(tree, PEOPLE["subjID"], "rest", lambda number: 5 + number % 2)
    keys = {"stat_test": "atlas-group", "colvar_reg1": "", "save_surfaces": 0}
    assert "two groups" in cli.refuses("run", store, *spec("Functional", **keys))
    assert "runs none" in cli("run", store, *spec("Functional", colvar_main="sex", **keys))
    distances = np.float64(loadmat(tmp_path / "out/dist2atlas.mat")["subTest_diff"][70_000:70_050])
    expected = stats.ttest_ind(*(distances[:, KEPT["sex"] == sex] for sex in "MF"), axis=1)
    found = loadmat(tmp_path / "out/fc_pval.mat")["pval"][0, 70_000:70_050]
    assert_allclose(found, expected.pvalue, 1e-5)


@pytest.mark.slow
@pytest.mark.realdata
def test_the_papers_five_specifications_run_on_its_table(cli, real_data, tmp_path, store):
    paper = real_data / "formats/brainsuite/paper"
    (table,) = paper.glob("*.tsv")
    people = pd.read_csv(table, sep="\t")
    root = save_brainsuite(tmp_path / "simulated", people["participant_id"])
    women = people["participant_id"][people["Fonly"] == 0]
    save_fmri(root, women, "restingstate", lambda number: 4 + number % 2)
    cli("ingest", store, root)
    for original in sorted(paper.glob("modelspec_*.json")):
        text = original.read_text().replace(
            "/path/to/BrainSuiteBIDSAppPaperData/demogTSV", str(paper)
        )
        cli("run", store, put(tmp_path / original.name, text), "--out", tmp_path)
        (block,) = (b for b in json.loads(text)["BrainSuite"].values() if b["tsv_fname"])
        assert list((tmp_path / block["out_dir"]).glob("report_*.html"))

    results = brainlake.open(store).info()["results"]
    assert sorted(result["subjects"] for result in results.values()) == [13, *[240] * 4, 419]
    roi = pd.read_csv(tmp_path / "roi_anova_F/bstr_anova_ravenscore_roi.tsv", sep="\t").iloc[0]
    assert (roi["n"], roi["dof"]) == (240, 236)
    tables = (root / f"{who}/anat/{who}_T1w.roiwise.stats.txt" for who in people["participant_id"])
    people["y"] = [pd.read_csv(t, sep="\t", index_col=0).loc[143].iloc[0] for t in tables]
    fit = smf.ols("y ~ ravenscore + age + scanner", people[people["Fonly"] == 0]).fit()
    assert roi["F"] == pytest.approx(fit.tvalues["ravenscore"] ** 2, rel=1e-4)


def test_the_bids_app_ingests_by_participant_and_then_analyses(tree, spec, tmp_path):
    common = [str(tree), str(tmp_path / "app")]
    assert bids_app.main([*common, "participant", "--participant_label", "001", "002"]) == 0
    study = brainlake.open(tmp_path / "app/study.zarr")
    assert list(study.measure("fa_BCI-DNI").subject) == ["sub-001", "sub-002"]
    file = spec(measure="roi", roiid=[143], out_dir="roi")[0]
    assert bids_app.main([*common, "group", "--modelspec", str(file), "--n_cpus", "1"]) == 0
    made = {path.name for path in (tmp_path / "app").iterdir()}
    assert made == {"study.zarr", "qc.html", "roi", "dataset_description.json"}


def test_scans_ingested_since_the_last_run_are_analysed(cli, tree, store, spec, tmp_path):
    file = spec(measure="roi", roiid=[143], exclude_col="")[0]
    ingest = "ingest", store, tree, "--measure", "thickness_roi_*"
    cli(*ingest, "--participant-label", *map(label, range(2, N + 1)))
    assert "8 scans" in cli("run", store, file)
    cli(*ingest)
    assert "10 scans" in cli("run", store, file)
