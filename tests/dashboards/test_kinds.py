"""A new kind of result takes one file, and a result of no known kind takes none."""

import pkgutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from markupsafe import escape

import brainlake
from brainlake.dashboards import kinds
from brainlake.dashboards.app.pages.overview import OverviewPage
from brainlake.dashboards.app.pages.results import ResultsPage
from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.markup import joined
from brainlake.dashboards.reports import report_html
from brainlake.dashboards.results.conventions import conventional_attrs
from brainlake.dashboards.results.maps import choose_map
from brainlake.errors import BrainlakeError

NEW_KIND = """
import pandas as pd

from brainlake.dashboards.figures.evaluation import histogram
from brainlake.dashboards.kinds import Kind

class Scatter(Kind):
    title, statistic = "scatter of {measure}", "sd"

    def methods(self):
        return "Plain standard deviations."

    def figures(self):
        return {"All the SDs": histogram(self.result["sd"].values, "SD", [], "Regions")}

    def tables(self):
        return {"Summary": pd.DataFrame({"largest": [float(self.result["sd"].max())]})}
"""


def page_of(store, **settings):
    page = ResultsPage(CachedStore(store), settings, read_only=True)
    page.on_ready({"rater": ""})
    return page


def shown(store, name):
    """Its page and its report. The overview, which lists it, must work too."""
    assert f">{name}</a>" in joined(OverviewPage(CachedStore(store), {}, True).render().values())
    page = joined(page_of(store, result=name).render().values())
    return str(page), report_html(CachedStore(store), name, None, {})


def test_a_new_kind_is_one_file(study, tmp_path, monkeypatch):
    (tmp_path / "kinds").mkdir()
    (tmp_path / "kinds/scatter.py").write_text(NEW_KIND)
    monkeypatch.setattr(kinds, "__path__", [*kinds.__path__, str(tmp_path / "kinds")])
    roi = brainlake.open(study).measure("roi")
    maps = {"mean": roi.mean("subject"), "sd": roi.std("subject")}
    brainlake.open(study).save("new", xr.Dataset(maps, attrs={"kind": "scatter", "measure": "roi"}))
    for html in shown(study, "new"):
        for expected in ("scatter of roi", "<b>sd</b>", "Plain standard", "All the SDs", "largest"):
            assert expected in html
    del sys.modules[f"{kinds.__name__}.scatter"]


ODD_ATTRS = {"subjects": 16, "notes": "mine", "dropped": [1], "versions": "2", "kind": "glm"}
OWN = {
    "a map": (lambda s: s.measure("gm").mean("subject").to_dataset(name="avg"), "<b>avg</b>"),
    "part of a GLM": (lambda s: s.result("roi_age")[["beta"]].isel(region=[1, 4]), "rh_b"),
    "a GLM without its attributes": (lambda s: s.result("fc_site").drop_attrs(deep=False), "edges"),
    "one location": (lambda s: s.result("roi_age").sel(region="rh_b"), "p_fdr"),
    "familiar names used otherwise": (
        lambda s: xr.Dataset({"r2": 0.625}, attrs=ODD_ATTRS | {"locations": 3, "options": "fast"}),
        "<dt>Subjects</dt><dd>16</dd>",
    ),
    "vertices that lie nowhere": (
        lambda s: xr.Dataset({"v": ("vertex", [0.375, 2])}, {"vertex": [0, 1]}),
        "0.375",
    ),
    "too much to draw": (
        lambda s: xr.Dataset({"cube": (("a", "b", "c"), np.zeros((13, 13, 13)))}),
        "13 a x 13 b x 13 c",
    ),
    "markup": (lambda s: xr.Dataset({"x": ("k", ["<i>"])}, attrs={"kind": "<b>"}), escape("<i>")),
}


@pytest.mark.parametrize("case", OWN)
def test_a_users_own_dataset_is_shown(study, case):
    make, expected = OWN[case]
    brainlake.open(study).save("own", make(brainlake.open(study)))
    for html in shown(study, "own"):
        assert expected in html


def test_brainlakes_own_attributes_keep_their_names(small_study):
    roi = brainlake.open(small_study).measure("roi", where="age > 25")
    fit = brainlake.glm(roi, "age + site", test=["age", "site"], permutations=30)
    for attrs in (fit.attrs, brainlake.open(small_study).result("gm_age").attrs):
        assert list(conventional_attrs(attrs)) == list(attrs)


def test_a_dimension_may_be_named_like_a_setting(study, cli):
    opened = brainlake.open(study)
    opened.save("plain", brainlake.glm(opened.measure("roi"), "age"))
    cli("agreement", study, "roi_age", "plain", "--name", "alike")
    page = page_of(study, result="alike", statistic="maps", level="plain", at="lh_c")
    assert f"{opened.result('plain').t[2].item():.3g}" in joined(page.render()["location"])
    page.on_set({"name": "statistic", "value": "mean"})
    assert 'name="level"' not in page.render()["controls"]
    with pytest.raises(BrainlakeError, match="no level to choose"):
        choose_map(opened.result("plain"), {"level": "2"})


def test_no_kind_needs_a_plotting_or_learning_library_to_be_worded():
    names = [f"{kinds.__name__}.{module.name}" for module in pkgutil.iter_modules(kinds.__path__)]
    heavy = {"matplotlib", "panel", "sklearn"}
    code = f"import sys, {', '.join(names)}; assert not {heavy} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
