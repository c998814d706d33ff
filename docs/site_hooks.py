"""What the site has beyond the Markdown pages: the reference from the docstrings, and the source that they link to."""

import inspect
import json
import posixpath
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import shiftzoo as sz
from shiftzoo.analyses.forecasting.result import Forecast
from shiftzoo.analyses.impact.result import Impact
from shiftzoo.models.exponential.findings import GrowthFindings
from shiftzoo.models.panel.shared_findings import SharedFindings
from shiftzoo.models.panel.trend_findings import CommonFindings
from shiftzoo.models.regimes.findings import RegimeFindings
from shiftzoo.models.segments.findings import SegmentFindings
from shiftzoo.models.structural.findings import StructuralFindings
from shiftzoo.models.structural.jumps.findings import JumpFindings
from shiftzoo.models.structural.trend_findings import TrendFindings
from shiftzoo.models.switchpoint.findings import SwitchFindings
from shiftzoo.models.volatility.findings import VolatilityFindings
from shiftzoo.models.volatility.t_process_findings import ProcessFindings

ROOT = Path(__file__).parents[1]
_FINDINGS = {
    "the switchpoint": SwitchFindings,
    "segment models": SegmentFindings,
    "structural models": StructuralFindings,
    "find_changes, and of any model with Jumps": JumpFindings,
    "trend models": TrendFindings,
    "shared changes": SharedFindings,
    "common trends": CommonFindings,
    "regimes": RegimeFindings,
    "volatility models": VolatilityFindings,
    "the exponential trend": GrowthFindings,
}
_SOURCE_LINK = re.compile(r"\]\((?:\.\./)+([\w/]+\.py)\)")


def on_files(files: Files, config: MkDocsConfig) -> None:
    linked = {path for page in files.documentation_pages() for path in _SOURCE_LINK.findall(page.content_string)}
    for path in linked:
        # As text, so that a browser shows it.
        files.append(File.generated(config, f"source/{path}.txt", content="\ufeff" + (ROOT / path).read_text("utf-8")))
    files.append(File.generated(config, "reference.md", content="\n\n".join(_reference())))


def _reference() -> Iterator[str]:
    yield "# Every name"
    for module in (sz, sz.components, sz.extend):
        yield f"## `{module.__name__}`"
        yield from (_entry(getattr(module, name)) for name in sorted(module.__all__, key=str.lower))
    yield "## The result of `estimate_impact`"
    yield _entry(Impact)
    yield "## The result of `forecast`"
    yield _entry(Forecast)
    for heading, kind in _FINDINGS.items():
        yield f"## Results of {heading}"
        yield from (_entry(method) for name in kind.public if _is_documented(method := getattr(kind, name, None)))
    yield "## Results of the t-process alone"
    yield _entry(ProcessFindings.learned_function)


def _is_documented(member: object) -> bool:
    """What is public has an example. A model's other members are for the backends."""
    return inspect.isroutine(member) and "Examples" in (member.__doc__ or "")


def _entry(item: Callable[..., object]) -> str:
    members = [name for name in dir(item) if not name.startswith("_") and _is_documented(getattr(item, name, None))]
    options = {"heading_level": 3, "members": members or False, "inherited_members": True}
    return f"::: {item.__module__}.{item.__qualname__}\n    options: {json.dumps(options)}"


class DocumentOnce(griffe.Extension):
    """A constructor carries its class's docstring, for editors, and the site would show both."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        if isinstance(constructor := cls.members.get("__init__"), griffe.Function):
            constructor.docstring = None
        # A named tuple's is generated, in a module that griffe would fail to find.
        if isinstance(cls.members.get("__new__"), griffe.Alias):
            del cls.members["__new__"]


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    source = posixpath.relpath("source", posixpath.dirname(page.file.src_uri) or ".")
    return _SOURCE_LINK.sub(rf"]({source}/\1.txt)", markdown)
