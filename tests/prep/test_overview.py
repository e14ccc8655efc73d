import pytest
from playwright.sync_api import expect

from tests.support.browser import Visitor, chromium, serving
from tests.support.jobs import finish, start
from tests.support.slurm import wait_until


@pytest.mark.slow
def test_the_overview_follows_a_run_without_being_reloaded(site, find_tool):
    site.script(1, "fail")
    site.script(2, "wait")
    command = start(*site.command, "--no-ingest")
    try:
        wait_until(lambda: site.calls(2))
        with serving(site.store) as server, chromium(find_tool("chromium")) as browser:
            visitor = Visitor.of(browser, server.base)
            page = visitor.open(server.url())

            def shows(who, text):
                row = page.get_by_role("row").filter(has_text=who).filter(has_text="bids_app")
                expect(row).to_contain_text(text, timeout=60_000)

            shows("sub-01", "the skull could not be stripped")
            for who, state in {"sub-01": "failed", "sub-02": "running", "sub-03": "queued"}.items():
                shows(who, state)
            (site.bids / "go").touch()
            shows("sub-03", "done")
            assert not visitor.faults
    finally:
        (site.bids / "go").touch()
        finish(command, 1)
