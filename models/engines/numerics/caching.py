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
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    homes += [_BESIDE_THE_CODE, Path(user_cache, "shiftzoo")]
    with suppress(OSError, KeyError):
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        homes.append(Path(tempfile.gettempdir(), f"shiftzoo-{user}"))
    for home in homes:
        with suppress(OSError):
            shared = home.name.startswith("shiftzoo-")
            home.mkdir(0o700 if shared else 0o777, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=home).close()
            belongs_to_another = shared and hasattr(os, "getuid") and home.lstat().st_uid != os.getuid()
            if not belongs_to_another:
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
        other = waiting.pop()
        if other not in seen:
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
                    names.append(module)
                    # A member in lower case may be a module too.
                    lower_case = re.findall(rb"\b[a-z]\w*", b" ".join(members))
                    names += [module + b"." + member for member in lower_case]
                return hashlib.sha256(text).digest(), [found.decode() for found in names]
    return b"", []
