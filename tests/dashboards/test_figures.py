"""What is drawn is where it belongs, and says what the numbers say."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage

import brainlake
from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.figures.style import figure_bytes
from brainlake.dashboards.plotting import plot
from brainlake.dashboards.results import description
from brainlake.dashboards.results.adjusted import SubjectValues
from brainlake.dashboards.results.clusters import peak_table
from brainlake.dashboards.results.maps import choose_map
from brainlake.dashboards.views.anatomy import Anatomy
from brainlake.dashboards.views.colours import Layer, Scale, paint
from brainlake.dashboards.views.slices import Slicer
from brainlake.dashboards.views.surfaces import rasterise
from brainlake.errors import BrainlakeError
from brainlake.spaces.grid import Grid
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.templates import FSAVERAGE5, template_mesh
from brainlake.spaces.voxels import VoxelSpace
from brainlake.store.identifiers import Entities
from brainlake.store.spaces import space_of
from tests.support.browser import Visitor
from tests.support.cohorts import store_scans
from tests.support.files import SHAPE, as_volume, label


@pytest.mark.parametrize("axes", [np.diag([2, 2, 3]), [[0, -2, 0], [0, 0, 2], [-3, 0, 0]]])
def test_slices_have_left_on_the_left_whatever_the_files_axes(axes):
    affine = nib.affines.from_matvec(np.array(axes, float), [300, 310, 320])
    space = VoxelSpace(Grid.of(SHAPE, affine))
    slicer, ijk = Slicer(space.volume()), np.column_stack(space.grid.ijk(space.index))
    assert not slicer.is_mni
    level = slicer.levels(2, 1)[0]
    index = slicer.cut(2, level, 0.5).index
    rows, columns = np.nonzero(index >= 0)
    x, y, z = nib.affines.apply_affine(affine, ijk[index[rows, columns]]).T
    assert np.corrcoef(x, columns)[0, 1] > 0.97 and np.corrcoef(y, rows)[0, 1] < -0.97
    assert set(z) == {level}


def test_the_nearer_triangle_hides_the_other():
    points = np.array([[0, 0, 0], [8, 0, 0], [0, 8, 0], [0, 0, 1], [4, 0, 1], [0, 4, 1.0]])
    pixel, corners, weights = rasterise(points, np.array([[3, 4, 5], [0, 1, 2]]), (10, 10))
    row, column = np.divmod(pixel, 10)
    assert len(set(pixel)) == 45 and ((corners[:, 0] == 3) == (row + column <= 4)).all()
    assert_allclose((weights * points[corners, 0]).sum(axis=1), column, atol=1e-5)


def test_surface_panels_show_the_side_that_they_name():
    space = VertexSpace.whole({"left": FSAVERAGE5, "right": FSAVERAGE5})
    layer = Layer(np.zeros(space.size), Scale(0, 1, "viridis", ""))
    view = Anatomy(space).whole(layer)
    points = np.concatenate(
        [template_mesh(FSAVERAGE5, side).vertices for side in ("left", "right")]
    )
    expected = {"left lateral": (-70, -30, -1), "left medial": (-30, 0, 1)}
    expected |= {"right lateral": (30, 70, 1), "right medial": (0, 30, -1)}
    for caption in view.captions:
        panel = min(
            view.panels,
            key=lambda p: abs(p.x + p.width / 2 - caption.x) + abs(p.y + p.height - caption.y),
        )
        index = view.index[panel.y : panel.y + panel.height, panel.x : panel.x + panel.width]
        x, y, _ = points[index[index >= 0]].T
        low, high, forwards = expected.pop(caption.text)
        assert (
            low < x.mean() < high
            and forwards * np.corrcoef(y, np.nonzero(index >= 0)[1])[0, 1] > 0.9
        )
    assert not expected


def test_only_what_passes_is_coloured_and_listed(small_study):
    fit = brainlake.open(small_study).result("gm_age")
    shown = choose_map(fit, {"correction": "p", "alpha": "0,7", "threshold": "0.55"})
    passing = (fit.p <= 0.7) & (abs(fit.t) >= 0.55)
    assert 10 < passing.sum() < 200
    view = Anatomy(space_of(fit)).whole(shown.layer)
    image = paint(view, shown.layer).astype(int)
    drawn = view.index >= 0
    assert_allclose(
        np.sign(image[..., 0] - image[..., 2])[drawn], (np.sign(fit.t) * passing)[view.index[drawn]]
    )
    sizes = [
        size
        for sign in (1, -1)
        for size in np.bincount(ndimage.label(as_volume(passing & (sign * fit.t > 0)))[0].ravel())[
            1:
        ]
    ]
    table = peak_table(shown, space_of(fit)).table()
    assert sorted(table["locations"]) == sorted(sizes)
    assert_allclose(table["p at peak"], fit.p[table["position"].to_numpy()])


def test_adjusted_values_are_statsmodels_partial_residuals(small_study):
    study = brainlake.open(small_study)
    fit, data = study.result("roi_age"), study.measure("roi")
    points = SubjectValues(CachedStore(study.path), fit.attrs, space_of(fit), "age").at(4).table
    table = pd.DataFrame({"y": data[:, 4].astype(float), "age": data.age, "site": data.site})
    model = smf.ols("y ~ age + site", table).fit()
    partial = model.resid + model.params["age"] * table["age"]
    assert_allclose(points["y"], partial - partial.mean() + table["y"].mean())
    assert_allclose(np.polyfit(points["x"], points["fitted"], 1)[0], fit.beta[4], 1e-6)


def test_a_paired_result_shows_both_scans_of_each(store):
    visits = [Entities(label(n), session) for n in range(5) for session in "12"]
    values = np.random.default_rng(0).normal(size=(10, 3))
    store_scans(store, "m", list(values), entities=visits)
    fit = brainlake.glm(brainlake.open(store).measure("m"), "1", paired="session")
    points = SubjectValues(CachedStore(store), fit.attrs, space_of(fit), "1").at(2)
    assert points.levels == ["1", "2"]
    assert_allclose(points.table["y"], values[:, 2], 1e-6)


def test_the_call_shown_for_a_result_from_python_repeats_it(small_study):
    data = brainlake.open(small_study).measure("roi", where="age > 25")
    fit = brainlake.glm(data, "age + site", test="age", permutations=30, seed=4, scheme="smith")
    exec(description.command(fit.attrs, str(small_study)), names := {"brainlake": brainlake})
    xr.testing.assert_equal(names["fit"], fit)


def test_figures_without_a_browser(small_study):
    study = brainlake.open(small_study)
    for figure, text in (
        (plot(study.result("roi_age"), "costs $5 or $6"), "costs $5 or $6"),
        (plot(study.measure("gm").mean("subject")), "z = "),
        (plot(study, "roi_age", show="subjects", at="lh_c"), "lh_c"),
        (plot(study, "roi_age", show="design"), "Intercept"),
        (plot(study, "gm", by="site"), "distance"),
        (plot(study, "rest", subject="sub-002", show="carpet"), "FD (mm)"),
    ):
        assert text in figure_bytes(figure, "svg").decode()
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(BrainlakeError, match="Did you mean 'threshold'"):
        plot(study, "roi_age", treshold=2)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["roi_age"], ["Benjamini-Hochberg", "rh_b", "--name roi_age", "16 scans used"]),
        ([], ["sub-005", "is unusually high", "<img src=x", "PVC: error"]),
        (["--subject", "5"], ["Skull strip", "Carpet plot", "Difference from the group"]),
    ],
)
def test_reports_are_whole_and_inert_offline(cli, small_study, tmp_path, browser, words, expected):
    cli("report", small_study, *words, "--out", out := tmp_path / "report.html")
    assert not re.search(r"<script|https?://", out.read_text())
    visitor = Visitor.of(browser, out.as_uri(), offline=True)
    visitor.page.goto(out.as_uri())
    visitor.page.evaluate(
        "Promise.all([...document.images].map(i => (i.loading = 'eager', i.decode())))"
    )
    text = visitor.page.inner_text("main")
    assert [phrase for phrase in expected if phrase not in text] == []
    assert visitor.page.evaluate("window.ran") is None and not visitor.faults
    visitor.page.context.close()


def test_report_writes_maps_and_refuses_mistakes(cli, small_study, tmp_path):
    cli("report", small_study, "fc_site", "--out", out := tmp_path / "map.png")
    assert out.read_bytes().startswith(b"\x89PNG")
    for words, cause in (
        (["fc_site", "--out", out], "--overwrite"),
        (["fc_site", "--out", out, "--overwrite", "--correction", "p_fwe"], "no correction"),
        (["--out", tmp_path / "a.png"], "must end in .html"),
        (["--subject", "nobody", "--out", tmp_path / "a.html"], "Choose from: sub-000"),
        (["--out", small_study / "a.html"], "inside the store"),
    ):
        assert cause in cli.refuses("report", small_study, *words)
    assert list(tmp_path.iterdir()) == [out]
