"""Shows each notebook as a page, with the outputs that it was saved with."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


class _NotebookPage(File):
    def is_documentation_page(self) -> bool:
        return True


def _parts(cell: dict[str, Any]) -> Iterator[str]:
    source = "".join(cell["source"])
    yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
    for output in cell.get("outputs", ()):
        data = output.get("data", {"text/plain": output.get("text")})
        if "image/png" in data:
            picture = "".join(data["image/png"]).replace("\n", "")
            yield f'<img alt="The resulting figure" src="data:image/png;base64,{picture}">'
        else:
            yield f"```text\n{''.join(data['text/plain']).rstrip()}\n```"


def on_files(files: Files, config: MkDocsConfig) -> None:
    for file in [file for file in files if file.src_uri.endswith(".ipynb")]:
        cells = json.loads(file.content_string)["cells"]
        title, *parts = (part for cell in cells for part in _parts(cell))
        download = f'<p><a href="{Path(file.src_uri).name}" download>Download the notebook</a></p>'
        page = _NotebookPage(
            file.src_uri, config.docs_dir, config.site_dir, config.use_directory_urls
        )
        page.content_string = "\n\n".join([title, download, *parts])
        files.remove(file)
        files.append(page)


def on_post_build(config: MkDocsConfig) -> None:
    for path in Path(config.docs_dir).glob("*/*.ipynb"):
        Path(config.site_dir, path.relative_to(config.docs_dir)).write_bytes(path.read_bytes())
