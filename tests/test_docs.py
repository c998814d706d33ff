import inspect
import re
import textwrap
from importlib import import_module
from pathlib import Path

import pytest

import shiftzoo as sz
from shiftzoo.inference.backends import BACKENDS
from shiftzoo.models import MODELS, TABLE_MODELS
from zoo import example

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PRESETS = [name for name, entry in MODELS.items() if sz.Structural in entry.load().__mro__[1:]]
DRAWN_ELSEWHERE = {
    "index.md": {"turnover.png"},
    "backends.md": {"sampler_study.png"},
    "volatility.md": {"robustness.png"},
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.thorough
def test_the_code_runs_and_the_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    assert text.startswith("# ")
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S))
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})
    shown = set(re.findall(r"pictures/(.*?\.png)", text))
    # The gallery shows only other pages' pictures.
    borrowed = shown if page.name == "gallery.md" else DRAWN_ELSEWHERE.get(page.name, set())
    assert {picture.name for picture in tmp_path.glob("*.png")} == shown - borrowed


def test_the_api_page_lists_exactly_the_public_names():
    table = (ROOT / "docs/api.md").read_text(encoding="utf-8").split("`shiftzoo.datasets")[0].split("|---|---|")[1]
    assert set(re.findall(r"`(\w+)`", table)) - {"ValueError"} == set(sz.__all__)
    table = (ROOT / "docs/api.md").read_text(encoding="utf-8").split("| for | names |")[1].split("##")[0]
    assert set(re.findall(r"`(\w+)`", table)) == set(sz.extend.__all__)
    line = (ROOT / "docs/api.md").read_text(encoding="utf-8").split("`shiftzoo.components` has")[1].splitlines()[0]
    assert set(re.findall(r"`(\w+)`", line)) == set(sz.components.__all__)


@pytest.mark.parametrize("name", sz.components.__all__)
def test_the_table_of_components_has_the_real_arguments(name):
    arguments = inspect.signature(getattr(sz.components, name)).parameters.values()
    shown = ", ".join(x.name if x.default is x.empty else f"{x.name}={x.default!r}" for x in arguments)
    assert f"| `{name}({shown})` |".replace("'", '"') in (ROOT / "docs/models/structural.md").read_text("utf-8")


@pytest.mark.parametrize("name", [name for name in MODELS | TABLE_MODELS if name not in PRESETS])
def test_a_models_page_shows_its_declaration_from_the_source(name):
    family = (MODELS | TABLE_MODELS)[name].module.split(".")[0]
    module = import_module(f"shiftzoo.models.{family}.declaration")
    source = inspect.getsource(getattr(module, name.replace("-", "_"), None) or getattr(module, family))
    assert any(source in page.read_text(encoding="utf-8") for page in PAGES)


@pytest.mark.parametrize("name", PRESETS)
def test_a_presets_page_shows_its_equations_and_its_components_lines(name):
    model, text = example(name), (ROOT / "docs/models/trend-shift.md").read_text(encoding="utf-8")
    equations = re.findall(r"^\w+\[t\] = .*", inspect.getdoc(type(model)), re.M)
    shown = re.search(rf"^{type(model).__name__} (.*?)\n(?:\n|```)", text, re.M | re.S)[1]
    assert equations
    assert set(equations) <= {line.strip() for line in shown.splitlines()}
    for own in model.design.assembly.placed.values():
        if own.blocks or own.regressors:
            method = own.component.declare if own.blocks else own.component.regressors
            assert textwrap.dedent(inspect.getsource(method)) in text


@pytest.mark.thorough
def test_the_readme_shows_its_real_output_and_the_real_backends(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", text, re.S).groups()
    exec(code, {})
    # The draws differ from one processor to another, so the figures agree only to within their Monte Carlo error.
    printed, expected = (re.split(r"(\d+\.?\d*)", " ".join(own.split())) for own in (capsys.readouterr().out, shown))
    assert printed[::2] == expected[::2]
    for one, other in zip(map(float, printed[1::2]), map(float, expected[1::2]), strict=True):
        assert abs(one - other) <= min(0.15 * other, 5)
    for name, entry in MODELS.items():
        row = next(line for line in text.splitlines() if line.startswith("|") and f"`{entry.class_name}`" in line)
        ticked = {backend for backend, cell in zip(BACKENDS, row.split("|")[2:], strict=False) if cell.strip()}
        assert ticked == set(sz.backends_for(sz.Structural(example(name).y) if name == "structural" else example(name)))
    row = next(line for line in text.splitlines() if "with counts, Student-t noise or outliers" in line)
    ticked = {backend for backend, cell in zip(BACKENDS, row.split("|")[2:], strict=False) if cell.strip()}
    for given in ({"noise": "poisson"}, {"noise": "student-t"}, {"components": [sz.components.Outliers()]}):
        assert ticked == set(sz.backends_for(sz.Structural(sz.datasets.coal_disasters(), **given)))
