"""Serves pictures and downloads. They are made off the server's own thread, which pages need."""

import io
import re
import tempfile
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from tornado.ioloop import IOLoop
from tornado.web import RequestHandler

from brainlake.dashboards import reports
from brainlake.dashboards.cached_store import CachedStore
from brainlake.dashboards.figures.style import MEDIA_TYPES, figure_bytes
from brainlake.dashboards.markup import address
from brainlake.dashboards.plotting import result_figure, scan_figure
from brainlake.dashboards.qc.scan import thumbnail
from brainlake.dashboards.results.clusters import peak_table
from brainlake.dashboards.results.maps import choose_map
from brainlake.errors import BrainlakeError, unknown_name
from brainlake.formats.text.tables import write_table
from brainlake.pipeline.export.job import write_result
from brainlake.pipeline.qc import exclusions
from brainlake.store.attachments.pictures import read_picture
from brainlake.store.spaces import space_of

File = tuple[str, str, bytes]  # name, media type, content
_TSV = "text/tab-separated-values; charset=utf-8"
_PICTURE_KEYS = ("subject", "origin", "name")
# An ingested SVG that is opened by itself then runs no script and loads nothing.
_POLICY = "sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_WORKERS = ThreadPoolExecutor(2, "files")


class Query(dict[str, str]):
    """The parameters of a URL. Looking up one that is absent raises an error for the user."""

    def __missing__(self, name: str) -> str:
        raise BrainlakeError(f"The address lacks {name}=...")


def _figure(store: CachedStore, query: Query) -> File:
    form = query.get("format", "png")
    if form not in MEDIA_TYPES:
        raise BrainlakeError(unknown_name("format", form, MEDIA_TYPES))
    if "result" in query:
        name = query["result"]
        figure = result_figure(store, name, query)
    else:
        name = f"{query['subject']}_{query['measure']}"
        figure = scan_figure(store, query["measure"], query["subject"], query)
    return f"{name}.{form}", MEDIA_TYPES[form], figure_bytes(figure, form, dpi=300)


def _report(store: CachedStore, query: Query) -> File:
    name, subject = query.get("result"), query.get("subject")
    html = reports.report_html(store, name, subject, query)
    return f"{name or subject or 'qc'}.html", "text/html; charset=utf-8", html.encode()


def _maps(store: CachedStore, query: Query) -> File:
    name, archive = query["result"], io.BytesIO()
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(archive, "w") as packed:
        write_result(store.result(name), Path(folder), name)
        for path in sorted(Path(folder).iterdir()):
            packed.write(path, path.name)
    return f"{name}.zip", "application/zip", archive.getvalue()


def _written(name: str, write: Callable[[Path], object]) -> File:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "table.tsv"))
        return name, _TSV, path.read_bytes()


def _table(name: str, table: pd.DataFrame) -> File:
    return _written(
        name, lambda path: write_table(path, list(table), table.itertuples(index=False))
    )


def _findings(store: CachedStore, query: Query) -> File:
    result = store.result(query["result"])
    table = peak_table(choose_map(result, query), space_of(result)).table()
    return _table(f"{query['result']}_table.tsv", table.drop(columns="position"))


def _metrics(store: CachedStore, query: Query) -> File:
    name = query["measure"]
    return _table(f"{name}_qc.tsv", store.assessment(name).table(store.verdicts(name)))


def _exclusions(store: CachedStore, query: Query) -> File:
    return _written(exclusions.FILE_NAME, lambda p: exclusions.export_exclusions(store.root, p))


def _thumbnail(store: CachedStore, query: Query) -> File:
    image = thumbnail(store, query["measure"], query["subject"], query.get("view", ""))
    return "", "image/png", image


def picture_address(record: Any) -> str:
    """Return the URL that serves one of a pipeline's own pictures."""
    return address("image/pipeline", **{key: record[key] for key in _PICTURE_KEYS})


def _picture(store: CachedStore, query: Query) -> File:
    pictures = store.pictures()
    for column in _PICTURE_KEYS:
        pictures = pictures[pictures[column] == query.get(column, "")]
    if not len(pictures):
        raise BrainlakeError("There is no such picture.")
    record = pictures.iloc[0]
    return "", record["media_type"], read_picture(store.root, record)


# People keep and script the addresses of downloads. Those of images serve the pages alone.
FILES: dict[str, Callable[[CachedStore, Query], File]] = {
    "download/report": _report,
    "download/figure": _figure,
    "download/maps": _maps,
    "download/findings": _findings,
    "download/metrics": _metrics,
    "download/exclusions": _exclusions,
    "image/scan": _thumbnail,
    "image/pipeline": _picture,
}


class FileHandler(RequestHandler):
    """Answers the routes in FILES, with the file or with an error as plain text."""

    def initialize(self, store: CachedStore) -> None:
        self.store = store

    async def get(self, kind: str) -> None:
        names = self.request.query_arguments
        query = Query({name: self.get_query_argument(name, strip=False) for name in names})
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("Cache-Control", "private, no-cache")
        try:
            making = IOLoop.current().run_in_executor(_WORKERS, FILES[kind], self.store, query)
            name, media_type, content = await making
        except (BrainlakeError, OSError) as error:
            self.set_status(404 if isinstance(error, BrainlakeError) else 500)
            name, media_type, content = "", "text/plain; charset=utf-8", str(error).encode()
        self.set_header("Content-Type", media_type)
        if name:
            plain = re.sub(r"[^A-Za-z0-9_.+-]", "-", name)
            self.set_header("Content-Disposition", f'attachment; filename="{plain}"')
        self.finish(content)
