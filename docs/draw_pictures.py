"""Runs each page's code, and keeps the pictures that it writes. Arguments narrow the run to pages of those names."""

import re
import runpy
import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

DOCS = Path(__file__).parent.resolve()

if __name__ == "__main__":
    wanted = sys.argv[1:]
    sys.argv = sys.argv[:1]
    study = DOCS.parent / "examples/sampler_study.py"
    with TemporaryDirectory() as folder, chdir(folder):
        for page in [DOCS.parent / "README.md", *DOCS.rglob("*.md")]:
            code = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
            if "savefig" in code and page.stem in (wanted or [page.stem]):
                exec(code, {})
        if study.stem in (wanted or [study.stem]):
            runpy.run_path(str(study))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "pictures")
