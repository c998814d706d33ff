"""The direction of imports, read from the source. Those inside functions and for type checkers count too."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(["shiftzoo", *path.relative_to(ROOT).with_suffix("").parts[top == "shiftzoo" :]]).removesuffix(
        ".__init__"
    ): path
    for top in ("models", "inference", "shiftzoo")
    for pattern in ("*.py", "*.pyi")
    for path in (ROOT / top).rglob(pattern)
    if not any(parent.is_symlink() for parent in path.parents if ROOT in parent.parents)
}


def imports_of(path):
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = f"shiftzoo.{node.module}" if node.level else node.module
            found |= {f"{module}.{a.name}" if f"{module}.{a.name}" in SOURCES else module for a in node.names}
    return found & set(SOURCES)


GRAPH = {module: imports_of(path) for module, path in SOURCES.items()}


def allowed(module):
    _, top, family, *_ = [*module.split("."), "", ""]
    if top == "models":
        return tuple(f"shiftzoo.models.{name}" for name in ("engines", family, *["core"] * (family != "engines")))
    if top == "inference":
        return ("shiftzoo.inference", *(f"shiftzoo.models.{name}" for name in ("core", "engines", "foreign")))
    return ("",)


def test_imports_run_one_way_and_families_never_meet():
    assert len(GRAPH["shiftzoo.inference.posterior"]) > 3
    assert [
        (module, other) for module in GRAPH for other in GRAPH[module] if not other.startswith(allowed(module))
    ] == []


def test_there_is_no_circle():
    TopologicalSorter(GRAPH).prepare()


def test_inference_draws_and_writes_nothing_and_keeps_to_the_contract():
    for module, path in SOURCES.items():
        text = path.read_text(encoding="utf-8")
        if not module.startswith("shiftzoo.models"):
            assert not re.search(r"\bmodel\._[a-z]", text), module
        # That one module is numba's cache of compiled code, and holds no results.
        if module.startswith(("shiftzoo.models", "shiftzoo.inference")) and not module.endswith(".cache_files"):
            assert not re.search(r"import matplotlib|from matplotlib|\bopen\(|\.to_netcdf\(|\.write_", text), module
