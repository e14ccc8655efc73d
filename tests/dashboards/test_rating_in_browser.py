import pytest
from playwright.sync_api import expect

import brainlake
from brainlake.store.qc.ratings import read_ratings
from tests.support.browser import serving

expect.set_options(timeout=30_000)
NOTE = '=1+1 <b onclick="x">ghost</b>'


@pytest.mark.slow
def test_a_rating_survives_a_restart_and_changes_a_glm(visit, study, cli):
    with serving(study) as server:
        page = visit(server, "subject", measure="gm")
        page.keyboard.press("f")
        expect(page.get_by_label("Your name")).to_be_focused()
        assert not read_ratings(study)
        page.keyboard.type("rater one\n")
        expect(page.locator(".verdict")).to_have_text("fail")
        page.keyboard.type(f"n{NOTE}\n")
        expect(page.locator(".rating").first).to_contain_text(NOTE)
        page.close()
    with serving(study) as server:
        page = visit(server, "subject", measure="gm", subject="sub-005")
        expect(page.locator(".verdict")).to_have_text("fail")
        expect(page.locator(".rating")).to_have_count(2)
        page.goto(server.url("results", result="gm_age"))
        expect(page.locator(".notice.warn")).to_contain_text("QC ratings have changed: sub-005")
        assert "sub-005\t1\t\"'=1+1" in page.request.get(server.url("download/exclusions")).text()
        page.close()
    assert "failed QC" in cli("glm", study, "gm", "age", "--name", "again")
    assert brainlake.open(study).result("again").n.max() == 15


@pytest.mark.slow
def test_two_raters_at_once_lose_nothing(visit, study):
    with serving(study) as first, serving(study) as second:
        pages = [
            visit(server, "subject", measure="roi", sort="subject") for server in (first, second)
        ]
        for page, name in zip(pages, ("one", "two"), strict=True):
            page.keyboard.type(f"r{name}\n")
        for _ in range(6):
            for page, keys in zip(pages, ("pj", "fj"), strict=True):
                page.keyboard.type(keys)
        for page in pages:
            expect(page.locator("h1")).to_have_text("sub-006")
        given = [(r.subject, r.rater, r.verdict) for r in read_ratings(study)]
        both = (("one", "pass"), ("two", "fail"))
        assert sorted(given) == [(f"sub-00{n}", *word) for n in range(6) for word in both]
        pages[0].keyboard.press("k")
        expect(pages[0].locator(".verdict")).to_have_text("fail disputed")

        pages[0].goto(first.url("qc", measure="gm", only="fail"))
        pages[0].wait_for_selector(".ready")
        content = b'participant_id\tExclude\tNote\nsub-009\t1\t"moved"\n'
        file = {"name": "list.tsv", "mimeType": "text/plain", "buffer": content}
        pages[0].locator("[type=file]").set_input_files(file)
        expect(pages[0].locator(".scans tbody tr")).to_contain_text(["sub-009"])
        for page in pages:
            page.close()
