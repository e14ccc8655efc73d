"""Regions on their atlas, a mesh of one's own, and finding a place in either."""

import nibabel as nib
import numpy as np
import pytest
from nilearn.image import coord_transform
from nilearn.plotting import find_xyz_cut_coords
from numpy.testing import assert_allclose

import brainlake
from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.plotting import chosen_position
from brainlake.dashboards.results.clusters import peak_table
from brainlake.dashboards.results.maps import choose_map
from brainlake.dashboards.views.anatomy import Anatomy
from brainlake.dashboards.views.colours import Layer, Scale, paint
from brainlake.dashboards.views.parcels import DrawnParcels, anatomy_of
from brainlake.errors import BrainlakeError
from brainlake.spaces.atlases import Atlas, built_in_atlas
from brainlake.spaces.mesh import Mesh
from brainlake.spaces.regions import EdgeSpace, RegionSpace
from brainlake.spaces.structures import VertexSpace
from brainlake.spaces.templates import FSAVERAGE5, template_mesh
from brainlake.store.atlases import save_atlas
from brainlake.store.spaces import space_of
from tests.support.cohorts import cohort, store_scans


def zeros(space):
    return Layer(np.zeros(space.size), Scale(0, 1, "viridis", ""))


def middle(view, position):
    """Across and down, as fractions."""
    rows, columns = np.nonzero(view.index == position)
    return columns.mean() / view.width, rows.mean() / view.height


def test_regions_of_a_built_in_atlas_are_drawn_where_they_lie():
    space = RegionSpace(built_in_atlas("glasser").names[::-1])
    view = anatomy_of(space, None).whole(zeros(space))
    # The lateral views are on top, with the backs of both hemispheres towards the middle.
    places = {name: middle(view, space.names.index(name)) for name in ("L_44", "L_MT", "R_MT")}
    assert places["L_44"][0] < 0.2 < 0.35 < places["L_MT"][0] < 0.5 < places["R_MT"][0] < 0.65
    assert all(down < 0.5 for _, down in places.values())


def test_a_freesurfer_table_finds_its_annotation_and_no_other(store):
    table = RegionSpace(tuple(f"{s}_{n}_thickness" for n in ("G&S_a", "b") for s in ("rh", "lh")))
    store_scans(store, "m", [np.ones(4)], table)
    library = CachedStore(store)
    assert not isinstance(library.anatomy(table), DrawnParcels)
    ahead = [template_mesh(FSAVERAGE5, side).vertices[:, 1] > 0 for side in ("left", "right")]
    labels = np.full((2, 40_962), [[3], [6]], np.int32)
    labels[:, :FSAVERAGE5] = np.where(ahead, 1, 2) + np.array([[0], [3]])
    names = tuple(f"{s}_{n}" for s in ("lh", "rh") for n in ("G_and_S_a", "b", "corpuscallosum"))
    fine = VertexSpace.whole({"left": 40_962, "right": 40_962})
    save_atlas(store, Atlas("parts", fine, labels.ravel(), names, True), [], False)

    anatomy = library.anatomy(table)
    view = anatomy.whole(zeros(table), "flat")
    assert "atlas parts" in anatomy.remark
    assert [middle(view, n)[0] > 0.5 for n in range(4)] == [True, False, True, False]
    for other in (table.names[:3], (*table.names, "lh_c_thickness")):
        assert not isinstance(anatomy_of(RegionSpace(other), store), DrawnParcels)


def test_slices_pass_through_the_chosen_region_but_numbers_prove_nothing(study):
    space = CachedStore(study).measure("gm").space
    labels = 1 + (space.grid.ijk(space.index)[2] > 2).astype(np.int32)
    for name, names in (("named", ("low", "high")), ("numbered", ("ROI_1", "ROI_2"))):
        save_atlas(study, Atlas(name, space, labels, names), [], False)
    assert not isinstance(anatomy_of(RegionSpace(("ROI_1", "ROI_2")), study), DrawnParcels)
    anatomy = anatomy_of(regions := RegionSpace(("high", "low")), study)
    for position in (0, 1):
        view = anatomy.around(zeros(regions), position)
        box = view.panels[2]  # the axial plane
        seen = view.index[box.y : box.y + box.height, box.x : box.x + box.width]
        assert set(seen[seen >= 0]) == {position}


def test_a_mesh_of_ones_own_is_the_one_drawn(store):
    template = template_mesh(FSAVERAGE5, "left", "sphere")
    # Back to front, and of a template's size, so that drawing the template would be noticed.
    egg = Mesh(template.vertices * [0.3, -0.5, 0.2] + 100, template.triangles)
    space = VertexSpace.whole({"left": FSAVERAGE5}).with_meshes({"left": egg})
    front = egg.vertices[:, 1] > 140
    store_scans(
        store, "m", list(np.random.default_rng(0).normal(30 * front, 1, (8, FSAVERAGE5))), space
    )
    study = brainlake.open(store)
    study.save("fit", brainlake.glm(study.measure("m"), "1"))
    shown = choose_map(fit := study.result("fit"), {"threshold": 30})
    anatomy = CachedStore(store).anatomy(space_of(fit))
    view = anatomy.around(shown.layer, shown.peak, "flat")
    assert not anatomy.shapes and [c.text for c in view.captions] == ["left lateral", "left medial"]
    assert view.panels[0].height / view.panels[0].width == pytest.approx(0.4, abs=0.02)
    image = paint(view, shown.layer).astype(int)
    across = np.nonzero(image[..., 0] > image[..., 2])[1] / view.width
    assert across.min() < 0.02 and across.max() > 0.98 and not (abs(across - 0.5) < 0.4).any()
    assert anatomy.find("100 150 100") == egg.vertices[:, 1].argmax()
    (cluster,) = peak_table(shown, anatomy.space).table().itertuples()
    assert cluster.locations == front.sum() and cluster.y > 140


def test_the_peak_and_its_side_are_where_nilearn_finds_them(demo_store, tmp_path):
    library = CachedStore(demo_store)
    shown = choose_map(fit := library.result("fa_group"), {"threshold": 12.9})
    brainlake.export(demo_store, "fa_group", tmp_path)
    image = nib.load(tmp_path / "fa_group_t.nii.gz")
    voxel = np.unravel_index(np.nanargmin(image.get_fdata()), image.shape)
    peak = coord_transform(*voxel, image.affine)
    assert_allclose(find_xyz_cut_coords(image, activation_threshold=12.9), peak, atol=3)
    assert_allclose(peak_table(shown, space_of(fit)).table()[["x", "y", "z"]].iloc[0], peak)
    view = library.anatomy(space_of(fit)).around(shown.layer, shown.peak)
    assert {f"{axis} = {mm:.0f}" for axis, mm in zip("xyz", peak, strict=True)} <= {
        caption.text for caption in view.captions
    }
    panel, mark = view.panels[2], view.marks(shown.peak)[2]
    assert peak[0] < 0 and mark.x < panel.x + panel.width / 2
    pixel = paint(view, shown.layer)[int(mark.y + mark.height / 2), int(mark.x + mark.width / 2)]
    scale = shown.layer.scale
    assert scale.low == pytest.approx(np.nanmin(image.get_fdata()))
    assert list(pixel) == list(scale.bar()[0])


def test_a_number_as_text_is_a_regions_name_and_an_edge_has_a_direction():
    regions = RegionSpace.counting(12)
    fit = brainlake.glm(cohort(np.random.default_rng(0).normal(size=(6, 12)), regions), "1")
    anatomy, shown = Anatomy(regions), choose_map(fit, {})
    assert [chosen_position(anatomy, shown, at) for at in ("2", 2, anatomy.name_of(7))] == [1, 2, 7]
    assert peak_table(shown, regions).title.endswith("none of which passes")
    edges = Anatomy(EdgeSpace(regions))
    for text in ("11 to 1", "11 1"):
        assert edges.space.label(edges.find(text)) == "11 to 1"
    with pytest.raises(BrainlakeError, match="Name two regions"):
        edges.find("11")


def test_every_passing_edge_is_listed_and_no_voxel_of_an_unthresholded_map(small_study):
    space = EdgeSpace(RegionSpace.counting(50))
    fit = brainlake.glm(cohort(np.random.default_rng(0).normal(9, 1, (6, 2500)), space), "1")
    found = peak_table(choose_map(fit, {}), space)
    assert_allclose(found.table()["t"], np.sort(fit.t)[::-1])
    assert (found.count, len(found.table(30))) == (2500, 30)
    fit = brainlake.open(small_study).result("gm_age")
    assert not peak_table(choose_map(fit, {"correction": "none"}), space_of(fit)).count
