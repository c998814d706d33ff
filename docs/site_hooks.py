"""What the site has beyond the Markdown pages: the reference from the docstrings, and the source that they link to."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

import shiftzoo as sz

ROOT = Path(__file__).parents[1]
_SOURCE_LINK = re.compile(r"\]\((?:\.\./)+([\w/]+\.py)\)")


def on_files(files: Any, config: Any) -> None:
    linked = {path for page in files.documentation_pages() for path in _SOURCE_LINK.findall(page.content_string)}
    for path in linked:
        # As text, so that a browser shows it.
        files.append(File.generated(config, f"source/{path}.txt", content="\ufeff" + (ROOT / path).read_text("utf-8")))
    public = [getattr(module, name) for module in (sz, sz.extend) for name in module.__all__]
    entries = dict.fromkeys(f"::: {item.__module__}.{item.__name__}" for item in public)
    files.append(File.generated(config, "reference.md", content="\n\n".join(["# Every name", *entries])))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    source = posixpath.relpath("source", posixpath.dirname(page.file.src_uri) or ".")
    return _SOURCE_LINK.sub(rf"]({source}/\1.txt)", markdown)
