import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def copy(tmp_path_factory):
    """As git checks it out with core.symlinks=false, and with its wheel built."""
    copy = tmp_path_factory.mktemp("checkout")
    for folder in ("models", "inference"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(
        ROOT / "shiftzoo", copy / "shiftzoo", ignore=shutil.ignore_patterns("models", "inference", "__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    for folder in ("models", "inference"):
        (copy / "shiftzoo" / folder).write_text(f"../{folder}")
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", copy], check=True, capture_output=True)
    return copy


@pytest.mark.thorough
def test_the_wheel_holds_every_source_file_without_the_links(copy):
    [wheel] = (copy / "dist").glob("*.whl")
    expected = {
        "shiftzoo/" + path.relative_to(copy).as_posix().removeprefix("shiftzoo/")
        for folder in ("models", "inference", "shiftzoo")
        for path in (copy / folder).rglob("*.*")
        if "__pycache__" not in path.parts
    }
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name} == expected


def test_a_checkout_without_links_imports_from_its_root(copy):
    code = "import shiftzoo as sz, sys; print(sys.modules[sz.InputError.__module__].__file__)"
    found = subprocess.run([sys.executable, "-c", code], cwd=copy, check=True, capture_output=True, text=True).stdout
    assert Path(found.strip()) == copy / "models/core/errors.py"


@pytest.mark.thorough
def test_mypy_sees_the_findings_of_an_installed_wheel(copy, tmp_path):
    pytest.importorskip("mypy")
    zipfile.ZipFile(next((copy / "dist").glob("*.whl"))).extractall(tmp_path / "site")
    calls = ["sz.fit(sz.MeanShift([1])).changepoints", "sz.fit(sz.Garch([1]), seed=1).risk", "sz.load('a')", "sz.scan"]
    (tmp_path / "use.py").write_text("import shiftzoo as sz\n" + "".join(f"reveal_type({call})\n" for call in calls))
    # Following the dependencies would take minutes.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nno_site_packages = True\nignore_missing_imports = True\nmypy_path = site\nfollow_imports = silent"
    )
    out = subprocess.run([sys.executable, "-m", "mypy", "use.py"], cwd=tmp_path, capture_output=True, text=True).stdout
    changepoints, risk, loaded, scan = re.findall(r'Revealed type is "(.*)"', out)
    assert changepoints.endswith("list[typing.Hashable]")
    assert re.match(r"def \(h: (builtins.)?int =, level: ", risk)
    assert loaded == "shiftzoo.result.Fit"
    assert scan.startswith("def (table")
