"""A document as one page of HTML that needs nothing else."""

import base64
import io
from importlib.metadata import version
from importlib.resources import files
from typing import TYPE_CHECKING

import jinja2

from shiftzoo.files.atomic import writing
from shiftzoo.inference.tables import as_text
from shiftzoo.models.core.types import FilePath
from shiftzoo.reports.document import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PHONE_INCHES = 5.2


def write_page(document: Document, path: FilePath) -> None:
    versions = ", ".join(f"{name} {version(name)}" for name in ("shiftzoo", "pymc", "arviz", "numba"))
    pictures = [_pictures(draw()) for draw in document.figures]
    residuals = document.residual_figure and _pictures(document.residual_figure())
    page = _template().render(document=document, pictures=pictures, residuals=residuals, versions=versions)
    with writing(path) as file:
        file.write(page.encode())


def notebook_view(document: Document) -> str:
    return str(_template().make_module({"document": None}).brief(document))  # type: ignore[attr-defined]


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["as_text"] = as_text
    return environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))


def _pictures(figure: "Figure") -> dict[str, str]:
    """Drawn twice, since a wide figure shrunk to a phone has text too small to read."""
    import matplotlib.pyplot as plt

    def png() -> str:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=150)
        return base64.b64encode(buffer.getvalue()).decode()

    pictures = {"wide": png(), "description": figure.axes[0].get_title("left") or "The posteriors"}
    figure.set_figwidth(_PHONE_INCHES)
    for axis in figure.axes:
        axis.tick_params(labelsize=8)
    pictures["narrow"] = png()
    plt.close(figure)
    return pictures
