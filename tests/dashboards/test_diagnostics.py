"""A GLM's choice of test and its diagnostics, as they are printed, shown and reported."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from markupsafe import escape

import brainlake
from brainlake.dashboards.kinds import kind_of
from brainlake.dashboards.markup import joined
from brainlake.dashboards.results import description
from brainlake.dashboards.results.maps import choose_map
from brainlake.pipeline.analysis.variables import one_test
from tests.dashboards.test_kinds import page_of, shown
from tests.support.cohorts import store_scans
from tests.support.files import label, save_table

N, ODD_SITE = 160, "<img src=x onerror=alert(1)>"
MODEL = "age + group + site"


@pytest.fixture
def table(store, cli, tmp_path):
    """Simulated: 40 sites, a noisy small group, an effect of age in `y`, and an outlier there."""
    random = np.random.default_rng(0)
    sites = np.repeat([ODD_SITE, *(f"site{n}" for n in range(39))], 4)
    table = pd.DataFrame({"id": map(label, range(N)), "age": random.normal(size=N), "site": sites})
    table["group"] = np.resize(["noisy", "calm", "calm", "calm"], N)
    values = random.normal(size=(N, 30)) * np.where(table["group"] == "noisy", 3, 1)[:, None]
    values[:, 7] -= 2 * table["age"]
    values[table["age"].argmax(), 7] += 9
    store_scans(store, "m", list(values))
    cli("participants", store, save_table(tmp_path / "p.tsv", table.to_dict("list")))
    return table.assign(y=values[:, 7]).set_index("id")


def test_the_command_the_page_and_the_report_give_the_diagnostics(table, store, cli):
    flags = "--test", "age", "--errors", "robust", "--permutations", 40
    said = cli("glm", store, "m", MODEL, *flags, "--name", "r")
    fit, outlier = brainlake.open(store).result("r"), table["age"].idxmax()
    whole, without = (
        f"{smf.ols(f'y ~ {MODEL}', rows).fit().tvalues['age']:.2f}"
        for rows in (table, table.drop(outlier))
    )
    assert fit.attrs["choice"] in said
    assert f"{outlier} (ordinary t {whole}; {without} without)" in said
    assert f"peaks at {fit.t_robust[7].item():.4f} (z {fit.z[7].item():.3f})" in said
    calm, noisy = re.search(r"([\d.]+) to ([\d.]+) by group", said).groups()
    assert float(calm) < 1 < 1.3 < float(noisy)
    page, report = shown(store, "r")
    for html in (page, report):
        assert f'<p class="choice">{fit.attrs["choice"]}' in html
        assert html.count('class="spread"') == 42
        assert f'<td>noisy</td><td class="number">40</td><td class="number">{noisy}<' in html
        assert f'>{whole}</td><td class="number">{without}<' in html
        assert ODD_SITE not in html and escape(ODD_SITE) in html
        assert "<b>t_robust</b>" in html and "threshold of |z|" in html
    assert f'href="./subject?measure=m&amp;subject={outlier}"' in page
    assert "./subject" not in report


def test_each_of_several_tests_has_its_own_peak_and_statistic(table, store):
    study = brainlake.open(store)
    fit = brainlake.glm(study.measure("m"), MODEL, test=["age", "site"], errors="robust")
    study.save("r", fit)
    peaks = fit.attrs["diagnostics"]["peaks"]
    for test, name in (("age", "t"), ("site", "F")):
        html = joined(page_of(store, result="r", contrast=test).render().values())
        assert f"<b>{name}_robust</b>" in html and f"{name} with it" in html
        assert re.findall(r"subject=([\w-]+)", html) == list(peaks[test]["without"])
        assert one_test(fit, test).attrs["diagnostics"]["peaks"] == {test: peaks[test]}
    assert shown(store, "r")[1].count("Most influence") == len(peaks) == 2
    scale = choose_map(fit, {}).layer.scale
    assert scale.low == -scale.high
    assert "p comes from t_robust, not from t" in choose_map(fit, {"statistic": "t"}).summary


def test_unknown_sds_and_a_part_of_a_result_claim_nothing(table, store):
    study = brainlake.open(store)
    fit = brainlake.glm(study.measure("m"), MODEL, test="age").isel(region=slice(3, None))
    fit.attrs["diagnostics"]["residual_sd"]["site"]["site3"]["sd"] = None
    study.save("r", fit)
    for html in shown(store, "r"):
        assert '<td>site3</td><td class="number">4</td><td class="number">n/a<' in html
        assert "Most influence" not in html


def test_a_result_from_before_the_choice_looks_the_same_and_is_repeated(table, store, cli):
    words = ["glm", str(store), "m", MODEL, "--test", "group", "--name", "r"]
    said = cli(*words, "--errors", "equal")
    for text in (said, *shown(store, "r")):
        assert not re.search(r'Residuals|Most influence|_robust|class="choice"', text)
    old = brainlake.open(store).result("r")
    options = {name: value for name, value in old.attrs["options"].items() if name != "errors"}
    attrs = old.attrs | {"options": options, "command": shlex.join(["brainlake", *words])}
    cli(*shlex.split(description.command(attrs, str(store)))[1:], "--overwrite")
    exec(kind_of(attrs).python_call(str(store)), names := {"brainlake": brainlake})
    for again in (names["fit"], brainlake.open(store).result("r")):
        xr.testing.assert_allclose(again["p"], old["p"])
    assert "t_robust" in brainlake.glm(names["data"], MODEL, test="group")


@pytest.mark.filterwarnings("ignore:The residuals are skewed")
def test_clusters_peak_where_the_tested_statistic_does(small_study):
    fit = brainlake.glm(brainlake.open(small_study).measure("gm"), "age", errors="robust")
    found = brainlake.cluster_table(fit, "p")
    assert found.attrs["statistic"] == "t_robust"
    assert np.nanargmax(np.abs(fit.z.values)) in found["position"].values
    np.testing.assert_array_equal(found["peak"], fit.t_robust.values[found["position"]])
