"""Everything public documents each argument, its result and an example that runs."""

import ast
import doctest
import inspect
import re
import warnings
from pathlib import Path

import pytest

import shiftzoo as sz
from shiftzoo import components, datasets, extend
from shiftzoo.analyses.forecasting.result import Forecast
from shiftzoo.analyses.impact.result import Impact
from shiftzoo.models import MODELS
from shiftzoo.models.panel.shared_findings import SharedFindings
from shiftzoo.models.panel.trend_findings import CommonFindings
from zoo import example

FINDINGS = {type(example(name).findings({}, {})) for name in MODELS} | {SharedFindings, CommonFindings}
TOP = [getattr(module, name) for module in (sz, components, extend) for name in module.__all__]
METHODS = [
    *(f for kind in (sz.Fit, sz.OnlineFilter) for name, f in inspect.getmembers(kind, callable) if name[0] != "_"),
    *(getattr(kind, name) for kind in FINDINGS for name in kind.public if callable(getattr(kind, name, None))),
    *(
        sz.LocalLevel.to_pymc,
        sz.LocalLevel.mle,
        sz.Garch.mle,
        sz.MarkovSwitching.mle,
        sz.ExponentialTrend.least_squares,
    ),
    *(Forecast.total, Impact.summary, Impact.plot),
]
PUBLIC = dict(sorted({thing.__qualname__: thing for thing in [*TOP, *METHODS, datasets.coal_disasters]}.items()))


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.thorough
def test_the_docstring_is_whole_and_its_example_runs(name, tmp_path, monkeypatch):
    thing, text = PUBLIC[name], inspect.cleandoc(PUBLIC[name].__doc__)
    made_by_users = name not in ("Fit", "Prior") and not (inspect.isclass(thing) and issubclass(thing, Exception))
    if made_by_users:
        signature = inspect.signature(thing.__init__ if name == "RandomScanGibbs" else thing)
        entries = re.findall(r"\w+", " ".join(re.findall(r"^([*\w, ]+?)(?: : .*)?\n    ", text, re.M)))
        assert set(signature.parameters) - {"self"} <= set(entries)
        assert inspect.isclass(thing) or signature.return_annotation in (None, "None") or "\nReturns\n---" in text
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, name, None, None)
    with warnings.catch_warnings():
        failed, attempted = doctest.DocTestRunner().run(test)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("name", MODELS)
def test_help_on_a_constructor_gives_its_own_arguments(name):
    constructor = MODELS[name].load().__init__
    assert all(
        f"{argument} : " in inspect.getdoc(constructor)
        for argument in list(inspect.signature(constructor).parameters)[1:]
    )


def test_an_editor_sees_exactly_the_findings_that_a_fit_has():
    stub, declared = ast.parse(Path(sz.__file__).with_name("typed.pyi").read_text(encoding="utf-8")), {"Fit": set()}
    for node in stub.body:
        if isinstance(node, ast.ClassDef) and node.name.endswith("Fit") and node.name != "ChangesFit":
            names = {(line.target if isinstance(line, ast.AnnAssign) else line.targets[0]).id for line in node.body}
            declared[node.name] = declared[node.bases[0].id] | names
    assert {frozenset(names) for names in declared.values() if names} == {frozenset(kind.public) for kind in FINDINGS}
