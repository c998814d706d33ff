import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("SHIFTZOO_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SHIFTZOO_DATA does not name the folder of real data")
    return Path(folder)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True)
def restore_registries():
    """The backends' order decides what `auto` takes, and removing one and putting it back would change it."""
    from shiftzoo.inference.backends import BACKENDS
    from shiftzoo.models import MODELS

    before = dict(BACKENDS), dict(MODELS)
    yield
    for registry, entries in zip((BACKENDS, MODELS), before, strict=True):
        registry.clear()
        registry.update(entries)
