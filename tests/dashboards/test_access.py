"""A read-only server behind a prefix, and the visitors that it turns away."""

import socket
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.sync_api import expect

from brainlake.dashboards.app import server as server_module
from brainlake.dashboards.app.files import FILES
from brainlake.dashboards.app.pages.subject import SubjectPage
from brainlake.dashboards.cached_store import CachedStore
from brainlake.errors import BrainlakeError
from tests.support.browser import Visitor, plotted, serving

PAGES = ("", "qc", "subject", "results")
BOKEHS = ("ws", "qc/ws", "qc/metadata", "autoload.js", "static/js/bokeh.min.js", "components/x")
PICTURE = "image/pipeline?subject=sub-005&origin=test&name=bse"


@pytest.fixture(scope="module")
def server(small_study):
    flags = "--read-only", "--prefix", "/node/n1/", "--allow-origin", "https://proxy.invalid"
    with serving(small_study, *flags) as served:
        yield served


def get(server, path, **headers):
    home = urlsplit(server.base)
    connection = HTTPConnection(home.hostname, home.port, timeout=60)
    connection.request("GET", home.path + path, headers=headers)
    response = connection.getresponse()
    response.text = response.read().decode(errors="replace")
    connection.close()
    return response


def test_it_listens_on_loopback_only(server):
    port = urlsplit(server.base).port
    own = (c for child in psutil.Process().children() for c in child.net_connections())
    assert {c.laddr.ip for c in own if c.laddr.port == port} == {"127.0.0.1"}


@pytest.mark.parametrize("path", [*PAGES, *BOKEHS, *FILES, PICTURE, "qc/", "no/such/route"])
def test_everything_needs_the_token(server, path):
    wrong = f"{path}{'&' if '?' in path else '?'}token={'0' * 48}"
    for response in (get(server, path), get(server, wrong)):
        assert response.status == 403 and "needs its token" in response.text
        assert not response.getheader("Set-Cookie")


def test_a_visitor_without_the_token_sees_nothing(server, browser):
    page = Visitor.of(browser, server.base).page
    assert page.goto(f"{server.base}qc").status == 403
    assert "sub-0" not in page.content()


def test_other_origins_are_refused_and_told_why(server):
    token = {"Authorization": f"token {server.token}"}
    assert get(server, "download/exclusions", Origin="https://proxy.invalid", **token).status == 200
    assert get(server, "download/exclusions", Origin="https://other.invalid", **token).status == 403
    assert "--allow-origin other.invalid" in server.printed()


def test_two_tunnels_to_the_same_port_do_not_share_a_cookie(server):
    answers = (
        get(server, f"download/exclusions?token={server.token}", Host=host)
        for host in ("localhost:5006", "localhost:5007")
    )
    first, second = (answer.getheader("Set-Cookie").partition(";")[0] for answer in answers)
    assert first.partition("=")[0] != second.partition("=")[0]
    assert get(server, "download/exclusions", Host="localhost:5007", Cookie=second).status == 200


def test_the_addresses_that_people_keep():
    """These may grow, but no release may drop or rename one."""
    ordering = "sort only search"
    assert {page.route: " ".join(page.parameters) for page in server_module.PAGES} == {
        "": "",
        "qc": f"measure by plot1 plot2 plot3 {ordering} gallery page",
        "subject": f"measure subject {ordering} surface outline advance",
        "results": "result contrast level statistic correction alpha threshold faint surface at",
    }
    downloads = {route.removeprefix("download/") for route in FILES if "download/" in route}
    assert downloads == {"report", "figure", "maps", "findings", "metrics", "exclusions"}


@pytest.mark.parametrize(
    ("address", "status", "expected"),
    [
        ("report?result=roi_age&correction=p&alpha=0.5", 200, "p ≤ 0.5 (uncorrected)"),
        ("report?subject=sub-002", 200, "QC of sub-002"),
        ("figure?result=roi_age&format=svg&show=subjects&at=lh_c", 200, "lh_c"),
        ("figure?measure=roi&subject=3&format=svg&show=difference", 200, "robust z"),
        ("maps?result=roi_age", 200, "roi_age.tsv"),
        ("findings?result=roi_age", 200, "p_fdr\nrh_b\t"),
        ("metrics?measure=gm", 200, "subject\tscore\tflags"),
        ("exclusions", 200, "participant_id\tExclude\tNote"),
        ("maps", 404, "lacks result="),
        ("figure?measure=roi&subject=3&show=diference", 404, "Did you mean 'difference'"),
    ],
)
def test_downloads(server, address, status, expected):
    response = get(server, f"download/{address}", Authorization=f"token {server.token}")
    assert response.status == status and expected in response.text


def test_an_ingested_svg_is_inert_by_itself(server, browser):
    page = Visitor.of(browser, server.base).page
    assert page.goto(f"{server.base}{PICTURE}&token={server.token}").status == 200
    assert page.locator("script").count() == 1 and page.evaluate("window.ran") is None


def test_pages_work_behind_the_prefix_and_offer_no_rating(server, visit):
    page = visit(server, "qc")
    assert len(plotted(page)["subject"]) == 16
    page.get_by_role("link", name="Subject", exact=True).click()
    expect(page.get_by_text("This server is read-only.")).to_be_visible(timeout=30_000)
    assert page.url.startswith(f"{server.base}subject") and "/node/n1/" in page.url
    assert not page.get_by_role("button", name="Pass").count()


def test_read_only_holds_on_the_server_too(study):
    page = SubjectPage(CachedStore(study), {"measure": "gm", "subject": "sub-001"}, read_only=True)
    page.rater = "one"
    with pytest.raises(BrainlakeError, match="read-only"):
        page.on_rate({"action": "rate", "verdict": "fail"})


def test_a_store_that_cannot_be_written_is_served_read_only(small_study, monkeypatch):
    def stop_at(library, read_only, *rest):
        raise BrainlakeError(f"read-only: {read_only}")

    monkeypatch.setattr(server_module, "_listen", stop_at)
    monkeypatch.setattr("os.access", lambda path, mode: False)  # Root may write anywhere.
    with pytest.raises(BrainlakeError, match="read-only: True"):
        server_module.serve(small_study, print)


def test_mistakes_in_the_command(cli, small_study, tmp_path):
    assert "no store" in cli.refuses("serve", tmp_path / "none")
    assert "no plain path" in cli.refuses("serve", small_study, "--prefix", "a b")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "Choose another --port" in cli.refuses("serve", small_study, "--port", port)
