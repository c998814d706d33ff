import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def sources(folder):
    return [path for path in (ROOT / folder).rglob("*.py") if not path.parent.is_symlink()]


def test_the_wheel_holds_every_source_file_without_the_links(tmp_path):
    copy = tmp_path / "checkout"
    for folder in ("models", "inference"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(
        ROOT / "shiftzoo", copy / "shiftzoo", ignore=shutil.ignore_patterns("models", "inference", "__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", copy], check=True, capture_output=True)
    [wheel] = (copy / "dist").glob("*.whl")
    expected = {
        "shiftzoo/" + path.relative_to(copy).as_posix().removeprefix("shiftzoo/")
        for folder in ("models", "inference", "shiftzoo")
        for path in (copy / folder).rglob("*.*")
    }
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name} == expected


def test_imports_run_one_way_and_no_backend_names_a_model():
    allowed = {
        "models": ("shiftzoo.models",),
        "inference": ("shiftzoo.inference", "shiftzoo.models.core", "shiftzoo.models.foreign"),
    }
    for folder, prefixes in allowed.items():
        for path in sources(folder):
            for module in re.findall(r"^\s*(?:from|import) (shiftzoo\S*)", path.read_text(encoding="utf-8"), re.M):
                assert module.startswith(prefixes), f"{path} imports {module}"
