"""Draws that were made elsewhere, read and checked against a model so that they can be graded like a fit."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from shiftzoo.inference.diagnostics.table import FEWEST_DRAWS
from shiftzoo.inference.job import Run
from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.lazy import xr
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.types import FilePath
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.foreign.model import DrawsAlone

if TYPE_CHECKING:
    import xarray

# ArviZ 0's container is a mapping too.
OutsideDraws: TypeAlias = "Posterior | xarray.DataTree | Mapping[str, object] | FilePath | Sequence[FilePath]"

# With fewer, the draws' own Monte Carlo errors are too rough to tell a bias from noise.
FEWEST_EFFECTIVE = 100
_STAN_SECONDS = re.compile(r"([\d.e+-]+) seconds \(Total\)")


def read_outside(given: OutsideDraws, model: Model, label: str, what: str, least: int = FEWEST_EFFECTIVE) -> Posterior:
    """As a fit by the backend ``label``, of those of the model's variables that it has. Errors call it ``what``."""
    draws, stats, seconds = _read(given, what)
    shapes = {name: tuple(len(model.coords[dim]) for dim in dims) for name, dims in model.variables.items()}
    needed = model.parameter_names or [name for name in shapes if name in draws] or list(shapes)
    expected = ", ".join(f"{name} ({', '.join(map(str, ('chain', 'draw', *shapes[name])))})" for name in needed)
    if absent := [name for name in needed if name not in draws]:
        raise InputError(f"{what} has no {', '.join(absent)}. Expected {expected}; found {', '.join(draws) or 'none'}")
    kept = {name: draws[name] for name in shapes if name in draws}
    sample = kept[needed[0]].shape[:2]
    for name, values in kept.items():
        if len(sample) < 2 or values.shape != (*sample, *shapes[name]) or values.dtype.kind not in "biuf":
            wanted = ", ".join(map(str, ("chain", "draw", *shapes[name])))
            raise InputError(f"{what} has {name} of shape {values.shape}. Expected numbers of shape ({wanted})")
        if not np.isfinite(values).all():
            raise InputError(f"{what} has values of {name} that are not finite")
    # Files of text give every number as a float.
    kept = {name: x.astype(np.int64) if _is_discrete(x) else x for name, x in kept.items()}
    stand_in = DrawsAlone(None, model.y, {name: model.variables[name] for name in kept}, model.coords, None)
    stand_in.derived = model.derived
    stand_in.sparse = model.sparse
    fit = Posterior(stand_in, Run(kept, stats, enumerates=False), {"backend": label, "seconds": seconds, "seed": 0})
    effective = fit.diagnose().min_ess if sample[1] >= FEWEST_DRAWS else sample[1]
    if not effective >= least:
        raise InputError(
            f"{what} has {effective:,.0f} effective draws, in {sample[0]} chains of {sample[1]:,}."
            f" Expected at least {least} of each of {', '.join(kept)}; run it for longer"
        )
    return fit


def _is_discrete(values: Array) -> bool:
    """Whether they are whole numbers, and not all the same."""
    numbers = values * 1  # Booleans cannot be subtracted.
    return bool(np.all(numbers % 1 == 0) and np.ptp(numbers))


def _read(given: OutsideDraws, what: str) -> tuple[Draws, Draws, float]:
    """The draws, any divergences, and the seconds that they took, if that is known."""
    if isinstance(given, Posterior):
        return given.run.draws, given.run.stats, given.seconds
    seconds = np.nan
    if isinstance(given, str | os.PathLike | list | tuple):
        groups, seconds = _from_files([given] if isinstance(given, str | os.PathLike) else given, what)
    elif stacks.group(given, "posterior") is not None:
        groups = stacks.groups(given)
    elif isinstance(given, xr.DataTree | xr.Dataset):
        groups = {"posterior": given.to_dataset() if isinstance(given, xr.DataTree) else given}
    elif isinstance(given, Mapping):
        return {str(name): np.asarray(values) for name, values in given.items()}, {}, seconds
    else:
        raise InputError(f"{what} must be ArviZ's draws, a NetCDF file or CmdStan's CSV files, not {given!r:.60}")
    posterior = groups.get("posterior")
    stats = groups.get("sample_stats")
    if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
        raise InputError(f"{what} has no posterior with the dimensions chain and draw")
    draws = {str(name): x.values for name, x in posterior.transpose("chain", "draw", ...).data_vars.items()}
    diverging = {"diverging": stats["diverging"].values} if stats is not None and "diverging" in stats else {}
    return draws, diverging, float(posterior.attrs.get("sampling_time", posterior.attrs.get("seconds", seconds)))


def _from_files(given: Sequence[FilePath], what: str) -> tuple[dict[str, "xarray.Dataset"], float]:
    """A name with a star in it stands for all the files that match."""
    paths = []
    for name in given:
        if not isinstance(name, str | os.PathLike):
            raise InputError(f"{what} must list the names of files, not {name!r:.40}")
        path = Path(name)
        found = []
        if path.is_file():
            found = [path]
        elif path.name:
            found = sorted(path.parent.glob(path.name))
        if not found:
            raise InputError(f"cannot open {name}, for {what}: there is no such file")
        paths += found
    try:
        if len(paths) == 1 and paths[0].suffix.lower() != ".csv":
            with xr.open_datatree(paths[0]) as tree:
                return {name: node.to_dataset().load() for name, node in tree.children.items()}, np.nan
        texts = {str(path): path.read_text("utf-8") for path in paths}
        times = [_STAN_SECONDS.search(text) for text in texts.values()]
        return stacks.read_cmdstan(texts), sum(float(x[1]) if x else np.nan for x in times)
    except Exception as error:
        raise InputError(
            f"cannot read {', '.join(map(str, given))}, for {what}, as one NetCDF file or as a CmdStan CSV file for"
            f" each chain ({error})"
        ) from error
