"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1. Both are imported on first use."""

import inspect
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from shiftzoo.models.engines.numerics import Array

if TYPE_CHECKING:
    import xarray as xr
    from arviz import InferenceData
    from pytensor.tensor import TensorVariable

# ArviZ 1 keeps a fit's groups in the first, and ArviZ 0 in the second.
Container: TypeAlias = "xr.DataTree | InferenceData"


@cache
def arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


@cache
def pymc() -> ModuleType:
    arviz()
    # True of every pip install, and no model here leans on PyTensor's BLAS.
    warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
    import pymc

    return pymc


def _is_arviz_one() -> bool:
    return not arviz().__version__.startswith("0.")


def tail_probability() -> float:
    """Where the installed ArviZ's summary takes the lower tail's ESS. ArviZ 0 is not imported for this."""
    if version("arviz").startswith("0."):
        return 0.05
    from arviz_base import rcParams

    return min(rcParams["stats.ci_prob"], 1 - rcParams["stats.ci_prob"])


def container(groups: "dict[str, xr.Dataset]") -> Container:
    """The installed ArviZ's own container, from xarray datasets."""
    if _is_arviz_one():
        import xarray

        return xarray.DataTree.from_dict(groups)
    return arviz().InferenceData(**groups)


def group(idata: Container, name: str) -> "xr.Dataset | None":
    """One group of either container as a dataset, or None."""
    found: xr.Dataset | xr.DataTree = getattr(idata, name, None)
    return found.to_dataset() if hasattr(found, "to_dataset") else found


def groups(idata: Container) -> "dict[str, xr.Dataset]":
    return {name: group(idata, name) for name in (idata.children if _is_arviz_one() else idata.groups())}


def read_cmdstan(texts: dict[str, str]) -> "dict[str, xr.Dataset]":
    """The posterior and the sample statistics, from each chain's CSV text by its path. ArviZ 1 has no reader."""
    if not _is_arviz_one():
        return groups(arviz().from_cmdstan(posterior=list(texts)))
    import pandas as pd

    tables = [pd.read_csv(path, comment="#").tail(_kept_rows(text)) for path, text in texts.items()]
    values = np.stack([table[tables[0].columns].to_numpy() for table in tables])
    # For each variable: the position of each of its entries, and the column that holds it.
    entries: dict[str, list[tuple[tuple[int, ...], int]]] = {}
    for column, label in enumerate(tables[0].columns):
        name, *position = label.split(".")
        entries.setdefault(name, []).append((tuple(int(i) - 1 for i in position), column))
    arrays = {}
    for name, found in entries.items():
        shape = [i + 1 for i in max(found)[0]]
        arrays[name] = values[:, :, [column for _, column in sorted(found)]].reshape(*values.shape[:2], *shape)
    by_group = {"posterior": {name: x for name, x in arrays.items() if not name.endswith("__")}}
    if "divergent__" in arrays:
        by_group["sample_stats"] = {"diverging": arrays["divergent__"] > 0}
    return groups(arviz().from_dict(by_group))


def _kept_rows(text: str) -> int:
    """Those after any saved warm-up."""
    kept = text.rpartition("# Adaptation terminated")[2]
    return sum(bool(line.strip()) and not line.startswith("#") for line in kept.splitlines())


def power_scaling(values: Array, log_density: Array) -> Array:
    """ArviZ's sensitivity of each of ``values`` (chain, draw, k) to powers of a density (chain, draw)."""
    import xarray

    if np.ptp(log_density) < 1e-9:
        return np.zeros(values.shape[-1])
    sample = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    posterior = xarray.Dataset({"x": ((*sample, "k"), values)}, sample)
    idata = container(
        {"posterior": posterior, "log_prior": xarray.Dataset({"x": (tuple(sample), log_density)}, sample)}
    )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return (arviz().psense if _is_arviz_one() else arviz().psens)(idata)["x"].values


def nutpie_scales_from_draws() -> dict[str, str | bool]:
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "draw_diag"}
    return {"use_grad_based_mass_matrix": False}


def parameters_of(dist: "TensorVariable") -> "list[TensorVariable]":
    """A distribution's inputs without its size and random streams. ``Truncated`` does not list them itself."""
    op = dist.owner.op
    if not hasattr(op, "base_rv_op"):
        return list(op.dist_params(dist.owner))
    tensors = [value for value in dist.owner.inputs if hasattr(value.type, "dtype")]
    # The base distribution's parameters, and then the two bounds.
    return tensors[-len(op.base_rv_op.ndims_params) - 2 :]


def is_flat(dist: "TensorVariable") -> bool:
    """Whether a PyMC distribution is one of the improper ones, or a truncation of one."""
    op = dist.owner.op
    return getattr(getattr(op, "base_rv_op", op), "name", None) in ("flat", "half_flat")


def resized(dist: "TensorVariable", shape: "Sequence[int | TensorVariable]") -> "TensorVariable":
    """A fresh copy of a PyMC distribution with this shape."""
    return pymc().distributions.shape_utils.change_dist_size(dist, shape)


class ThreadSafe:
    """Lets threads share a compiled PyTensor function, which keeps its inputs in itself."""

    _lock = threading.Lock()

    def __init__(self, function: Callable[..., Sequence[Array]]) -> None:
        self._function = function

    def __call__(self, *arguments: object) -> Sequence[Array]:
        with self._lock:
            return self._function(*arguments)


def differentiable(op_class: type) -> type:
    """Gives a PyTensor Op's ``backward`` method the name that this PyTensor calls."""
    from pytensor.graph.op import Op

    setattr(op_class, "pullback" if hasattr(Op, "pullback") else "L_op", op_class.backward)  # type: ignore[attr-defined]
    return op_class
