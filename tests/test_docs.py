import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import shiftzoo as sz
from shiftzoo.inference.backends import BACKENDS
from shiftzoo.models import MODELS
from zoo import example

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
DRAWN_ELSEWHERE = {"index.md": {"coal.png"}, "backends.md": {"sampler_study.png"}}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_and_the_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    assert text.startswith("# ")
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S))
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})
    shown = set(re.findall(r"pictures/(.*?\.png)", text))
    assert {picture.name for picture in tmp_path.glob("*.png")} == shown - DRAWN_ELSEWHERE.get(page.name, set())


def test_the_api_page_lists_exactly_the_public_names():
    table = (ROOT / "docs/api.md").read_text(encoding="utf-8").split("`shiftzoo.datasets")[0].split("|---|---|")[1]
    assert set(re.findall(r"`(\w+)`", table)) - {"ValueError"} == set(sz.__all__)
    table = (ROOT / "docs/api.md").read_text(encoding="utf-8").split("| for | names |")[1].split("##")[0]
    assert set(re.findall(r"`(\w+)`", table)) == set(sz.extend.__all__)


@pytest.mark.parametrize("name", MODELS)
def test_a_models_page_shows_its_declaration_from_the_source(name):
    module = import_module(f"shiftzoo.models.{MODELS[name].module.split('.')[0]}.declaration")
    source = inspect.getsource(getattr(module, name.replace("-", "_")))
    assert any(source in page.read_text(encoding="utf-8") for page in PAGES)


def test_the_readme_shows_its_real_output_and_the_real_backends(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", text, re.S).groups()
    exec(code, {})
    assert capsys.readouterr().out.split() == shown.split()
    for name, entry in MODELS.items():
        row = next(line for line in text.splitlines() if line.startswith("|") and f"`{entry.class_name}`" in line)
        ticked = [backend for backend, cell in zip(BACKENDS, row.split("|")[2:], strict=False) if cell.strip()]
        assert ticked == sz.backends_for(example(name))
