"""Each page in Chromium. The `visit` fixture fails on console errors and outside requests."""

import re
import shutil
import signal
import subprocess
import sys
import zipfile
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from playwright.sync_api import expect

import brainlake
from brainlake.store import layout
from brainlake.store.jobs.prep_status import Progress, status_folder, write_progress
from brainlake.store.jobs.status import record_message, recording, show_job_in
from tests.support.browser import click_picture, plotted, serving
from tests.support.cohorts import store_scans
from tests.support.files import label, save_volume, simulated_volume

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def store(small_study, tmp_path_factory):
    return shutil.copytree(small_study, tmp_path_factory.mktemp("served") / "small.zarr")


@pytest.fixture(scope="module")
def server(store):
    with serving(store) as served:
        yield served


def setting(page, name):
    return parse_qs(urlsplit(page.url).query)[name][0]


def downloaded(page, name):
    with page.expect_download() as waiting:
        page.get_by_role("link", name=name, exact=True).first.click()
    return waiting.value.path()


def test_a_click_on_the_demo_result_plots_the_subjects_there(visit, demo_store):
    study = brainlake.open(demo_store)
    with serving(demo_store, "--read-only") as server:
        page = visit(server, "results", result="thickness_age")
        assert "token" not in page.url
        click_picture(page, 0.1, 0.2)
        page.wait_for_url(re.compile("at="))
        position, fit = int(setting(page, "at")), study.result("thickness_age")
        assert fit.hemisphere[position] == "left"
        expect(page.locator(".location")).to_have_text(f"left vertex {position}")
        expect(page.locator(".tip")).to_contain_text(f"t = {fit.t[position].item():.3g}")
        points = plotted(page)
        assert_allclose(np.polyfit(points["x"], points["y"], 1)[0], fit.beta[position], 1e-5)
        assert points["subject"] == fit.attrs["subjects"]
        assert_allclose(points["x"], study.measure("thickness").age)
        assert_allclose(np.mean(points["y"]), study.measure("thickness")[:, position].mean(), 1e-5)

        page.get_by_label("Result", exact=True).select_option("fa_group")
        expect(page.locator(".summary")).to_contain_text("voxels")
        page.locator(".findings tbody tr").nth(1).click()
        expect(page.locator(".findings tbody tr").nth(1)).to_have_attribute("aria-selected", "true")
        for title in ("Design", "Null distribution"):
            expect(page.get_by_alt_text(title)).to_be_visible()


@pytest.mark.slow
def test_results_are_thresholded_shared_and_downloaded(visit, server, store):
    fit = brainlake.open(store).result("roi_age")
    page = visit(server, "results", result="roi_age")
    expect(page.locator(".location")).to_have_text("rh_b")
    page.get_by_label("Correction").select_option("none")
    page.get_by_label("|t| at least").fill("0.5")
    page.keyboard.press("Enter")
    summary = f"{int((abs(fit.t) >= 0.5).sum())} of 6 regions at |t| ≥ 0.5"
    expect(page.locator(".summary")).to_contain_text(summary)
    page.get_by_label("|t| at least").fill("__import__('os')")
    page.keyboard.press("Enter")
    expect(page.locator(".toast")).to_contain_text("must be a number")
    expect(page.get_by_label("|t| at least")).to_have_value("0.5")
    page.reload()
    expect(page.locator(".summary")).to_contain_text(summary)
    expect(page.locator("pre")).to_contain_text("roi 'age + site' --test age --name roi_age")
    assert downloaded(page, "PNG").read_bytes().startswith(b"\x89PNG")
    assert summary in downloaded(page, "SVG").read_text()
    assert "roi_age.tsv" in zipfile.ZipFile(downloaded(page, "Maps")).namelist()

    page.get_by_label("Result", exact=True).select_option("fc_site")
    expect(page.locator(".summary")).to_contain_text("15 edges")
    click_picture(page, 0.95, 0.05)
    expect(page.locator(".location")).to_have_text(re.compile("lh_a.*rh_c"))
    assert page.evaluate("window.ran") is None


def test_a_result_without_locations_and_a_wrong_address(visit, server, store):
    scores = xr.Dataset({"accuracy": ("fold", [0.625, 0.75])}, {"fold": [1, 2]})
    brainlake.open(store).save("folds", scores)
    page = visit(server, "results", result="folds")
    expect(page.get_by_role("cell", name="0.625")).to_be_visible()
    page.goto(server.url("results", result="roi_aeg"))
    expect(page.locator(".empty")).to_contain_text("Did you mean 'roi_age'?")


def test_group_qc_links_plots_table_gallery_and_subject(visit, server):
    page = visit(server, "qc", measure="gm")
    first, count = page.locator(".scans tbody tr").first, page.locator(".count")
    expect(first).to_contain_text(re.compile("sub-005.*distance .* is unusually high"))
    expect(first.locator("td.flagged")).to_have_count(1)
    page.get_by_role("button", name="subject", exact=True).click()
    expect(first).to_contain_text("sub-000")
    page.get_by_role("searchbox").fill("north")
    expect(count).to_have_text("1 to 8 of 8")
    page.get_by_role("searchbox").fill("")
    expect(count).to_have_text("1 to 16 of 16")

    points = plotted(page)
    x, y = (points[axis][points["subject"].index("sub-005")] for axis in ("left", "top"))
    page.mouse.move(x - 15, y - 5)
    page.mouse.down()
    page.mouse.move(x + 15, y + 20, steps=4)
    page.mouse.up()
    expect(count).to_have_text("1 to 1 of 1")
    page.get_by_role("button", name="Gallery").click()
    for view in ("difference", "pipeline:bse"):
        page.get_by_label("gallery").select_option(view)
        image = page.locator(f".gallery img[src*={view.rpartition(':')[2]}]")
        expect(image).not_to_have_js_property("naturalWidth", 0)
        expect(image).to_have_js_property("complete", True)
    page.mouse.click(x, y)
    expect(page.locator("h1")).to_have_text("sub-005")
    expect(page.get_by_alt_text("bse")).to_have_js_property("naturalWidth", 40)
    assert page.evaluate("window.ran") is None


def test_one_scan_is_followed_across_all_plots(visit, server):
    page = visit(server, "qc", measure="gm", search="sub-007")
    for number in range(3):
        points = plotted(page, number)
        bright = np.array(points["subject"])[np.array(points["alpha"]) == 1]
        assert list(bright) == ["sub-007"] and len(points["subject"]) == 16


def test_subject_shows_slices_outlines_motion_and_connectivity(visit, server):
    page = visit(server, "subject", measure="gm")
    expect(page.locator("h1")).to_have_text("sub-005")
    scan = page.locator("[data-picture=Scan] img")
    plain = scan.get_attribute("src")
    page.keyboard.press("o")
    expect(scan).not_to_have_attribute("src", plain)
    expect(page.get_by_role("heading", name="Difference from the group")).to_be_visible()
    page.get_by_label("Measure").select_option("rest")
    expect(page.get_by_alt_text("carpet plot")).to_be_visible()
    page.keyboard.type("g2\n")
    expect(page.locator("h1")).to_have_text("sub-002")
    expect(page.locator("[data-picture=Connectivity]")).to_be_visible()
    expect(page.get_by_text("outlier_ratio 1 is above 0.2")).to_be_visible()


def test_overview_follows_jobs_and_new_scans(visit, server, store):
    (status := status_folder(store) / "fmriprep" / "sub-020.json").parent.mkdir(parents=True)
    write_progress(status, Progress("fmriprep", "sub-020", "", state="failed", message="no T1w"))
    page = visit(server)
    expect(page.get_by_text("PVC: error")).to_be_visible()
    expect(page.get_by_role("row", name="sub-020")).to_contain_text(re.compile("failed.*no T1w"))
    with recording("brainlake ingest <b>late</b>") as job:
        show_job_in(store)
        job.advance("Reading", 3, 8)
        expect(page.locator(".job").first).to_contain_text("Reading: 3 of 8")
        store_scans(store, "late", [np.ones(3)] * 5)
        record_message("sub-009.nii is cut short.", error=True)
    expect(page.locator(".completeness")).to_contain_text("5 of 16")
    expect(page.locator(".job").first).to_contain_text(re.compile("failed.*<b>late</b>.*cut short"))
    assert page.evaluate("window.ran") is None
    page.locator("[data-picture=gm]").click(position={"x": 3, "y": 3})
    expect(page.locator("h1")).to_have_text("sub-000")


@pytest.mark.slow
def test_an_empty_store_fills_without_a_restart(visit, tmp_path):
    layout.create_store(store := tmp_path / "empty.zarr")
    with serving(store) as server:
        page = visit(server, "results")
        expect(page.locator(".empty")).to_contain_text("No results yet")
        for title in ("Overview", "Subject", "Group QC"):
            page.get_by_role("link", name=title).click()
            expect(page.locator("[aria-current]")).to_have_text(title)
            expect(page.locator(".empty")).to_contain_text("No scans yet")
        store_scans(store, "late", [np.ones(3)] * 5)
        expect(page.locator(".count")).to_have_text("1 to 5 of 5")
        expect(page.get_by_text("No metrics yet for 5 scans")).to_be_visible()


@pytest.mark.slow
def test_pages_follow_a_folder_that_is_being_watched(visit, study, tmp_path):
    def finish(number):
        name = f"{label(number)}/anat/{label(number)}_space-MNI_label-GM_probseg.nii.gz"
        save_volume(tmp_path / "out" / name, simulated_volume(number))

    finish(0)
    command = [sys.executable, "-m", "brainlake", "ingest", study, tmp_path / "out", "--watch", "1"]
    with serving(study) as server, subprocess.Popen(command, stdout=subprocess.DEVNULL) as watcher:
        try:
            overview = visit(server)
            expect(overview.locator(".completeness")).to_contain_text("1 of 16", timeout=90_000)
            expect(overview.locator(".job").first).to_contain_text(re.compile("running.*--watch"))
            listing = visit(server, "qc", measure="gm_probability_MNI")
            finish(1)
            expect(listing.locator(".count")).to_have_text("1 to 2 of 2")
        finally:
            watcher.send_signal(signal.SIGINT)
        assert watcher.wait(30) == 0
        expect(overview.locator(".job").first).to_contain_text(re.compile("done.*--watch"))
