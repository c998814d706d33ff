"""Where numba keeps each module's compiled kernels.

numba notices an edit only to a kernel's own file, and only by its time and size, so an upgrade would leave old code in
use. Here the folder is named after the text of the module and of all that it imports.
"""

import getpass
import hashlib
import os
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

_BESIDE_THE_CODE = Path(__file__).parents[2] / "__pycache__" / "kernels"
_IMPORT = re.compile(rb"^from shiftzoo\.([\w.]+) import (?:\(([^)]*)\)|(.*))", re.MULTILINE)


@cache
def cache_root() -> Path | None:
    """The first place that can be written to, and that is this user's own."""
    homes = [Path(numba.config.CACHE_DIR, "shiftzoo")] if numba.config.CACHE_DIR else []
    homes += [_BESIDE_THE_CODE, Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "shiftzoo")]
    with suppress(OSError, KeyError):
        homes.append(
            Path(tempfile.gettempdir(), f"shiftzoo-{os.getuid() if hasattr(os, 'getuid') else getpass.getuser()}")
        )
    for home in homes:
        with suppress(OSError):
            shared = home.name.startswith("shiftzoo-")
            home.mkdir(0o700 if shared else 0o777, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=home).close()
            if not (shared and hasattr(os, "getuid") and home.lstat().st_uid != os.getuid()):
                return home
    return None


@cache
def folder_of(module: str) -> Path | None:
    if (root := cache_root()) is None:
        return None
    name = module.removeprefix("shiftzoo.")
    seen = set[str]()
    waiting = [name]
    while waiting:
        if (other := waiting.pop()) not in seen:
            seen.add(other)
            waiting += _source(other)[1]
    stem = f"{name.rpartition('.')[2]}-{hashlib.sha256(name.encode()).hexdigest()[:4]}"
    sources = hashlib.sha256(b"".join(_source(other)[0] for other in sorted(seen)))
    folder = root / f"{stem}-{sources.hexdigest()[:16]}"
    with suppress(OSError):
        if folder.is_dir():
            return folder
        if root == _BESIDE_THE_CODE:
            for stale in root.glob(f"{stem}-*"):
                if stale != folder:
                    shutil.rmtree(stale)
        elif not numba.config.CACHE_DIR:
            # An image may have been compiled ahead, and be read-only now.
            shutil.copytree(_BESIDE_THE_CODE / folder.name, folder, copy_function=shutil.copyfile)
            folder.chmod(0o700)
    return folder


@cache
def _source(name: str) -> tuple[bytes, list[str]]:
    """A module's digest, and the names that it imports from the package. A name that is no module has neither."""
    for root in sys.modules["shiftzoo"].__path__:
        base = Path(root, *name.split("."))
        for path in (base.with_suffix(".py"), base / "__init__.py"):
            with suppress(OSError):
                text = path.read_bytes()
                names = []
                for module, *members in _IMPORT.findall(text):
                    names += [module, *(module + b"." + x for x in re.findall(rb"\b[a-z]\w*", b" ".join(members)))]
                return hashlib.sha256(text).digest(), [found.decode() for found in names]
    return b"", []
