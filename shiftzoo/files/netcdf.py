"""The file holds ArviZ's groups, and one more, ``shiftzoo``, with the format version and the rest as JSON."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from shiftzoo.files.atomic import writing
from shiftzoo.files.codec import UndefinedComponent, decode, encode
from shiftzoo.inference.job import Run
from shiftzoo.inference.posterior import Posterior, storable, stored_groups
from shiftzoo.models import model_class
from shiftzoo.models.core.errors import DataWarning, InputError, quietly, warn
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.priors.improper import UnsoundPriorError
from shiftzoo.models.core.series.seasons import PlainPeriods
from shiftzoo.models.core.types import FilePath
from shiftzoo.models.foreign.model import DrawsAlone, PyMCModel

P = TypeVar("P", bound=Posterior)
FORMAT_VERSION = 3
# Before it, a season that was seen only in part was not centred, and recurring zeros were observations.
_FIRST_CENTRED_FORMAT = 3
# Other dates are written as text, so that ArviZ can open the file too.
_DECODABLE_YEARS = (1678, 2261)
_ARRAYS = ("draws", "stats", "tables")


def save(fit: Posterior, path: FilePath) -> None:
    model = fit.model
    groups = stored_groups(fit)
    labels = {name: dict(group.indexes) for name, group in groups.items()}
    every = [pair for indexes in labels.values() for pair in indexes.items()]
    shared = {dim: index for dim, index in every if dim in model.coords and index.equals(model.coords[dim])}
    about = {
        "model": model.saved_class if isinstance(model, PyMCModel) else _saved_name(type(model)),
        "y": model.y,
        "given": model.arguments,
        "chosen": model.resolved_arguments(),
        "caveats": model.caveats,
        "variables": model.variables,
        "derived": model.derived,
        "provenance": fit.provenance,
        "run": {part.name: getattr(fit.run, part.name) for part in fields(Run) if part.name not in _ARRAYS},
        # NetCDF has no time zones or periods, so the true labels are kept here.
        "labels": shared,
        "own_labels": {
            name: {dim: x for dim, x in found.items() if not x.equals(shared.get(dim))}
            for name, found in labels.items()
        },
    }
    own = {f"table_{name}": ([f"{name}_{axis}" for axis in range(np.ndim(x))], x) for name, x in fit.run.tables.items()}
    text = json.dumps(encode(about))
    _check_that_it_opens(text, model)
    own["about"] = (["about_byte"], np.frombuffer(text.encode(), np.uint8))
    tree = {
        name: group.assign_coords({dim: _storable(x) for dim, x in labels[name].items()})
        for name, group in groups.items()
    }
    tree["shiftzoo"] = xr.Dataset(own, attrs={"format_version": FORMAT_VERSION})
    # Checksums, so that a damaged file is refused and not read as other numbers.
    encoding = {
        f"/{name}": {v: {"fletcher32": True} for v, x in group.data_vars.items() if x.ndim and x.size}
        for name, group in tree.items()
    }
    with writing(path) as file:
        xr.DataTree.from_dict(tree).to_netcdf(file, engine="h5netcdf", encoding=encoding)


def _saved_name(kind: type) -> str:
    """A subclass that changes only how it is built is saved as the registered model that it builds."""
    own = set[str]()
    for base in kind.__mro__:
        if model_class(base.__name__) is base:
            changed = {name for name in own if hasattr(base, name) and not name.startswith(("__", "_abc"))}
            if not changed:
                return base.__name__
            break
        own |= set(vars(base))
    return kind.__name__ if model_class(kind.__name__) is None else f"{kind.__module__}.{kind.__name__}"


def _check_that_it_opens(text: str, model: Model) -> None:
    try:
        about = decode(json.loads(text))
        if (found := model_class(about["model"])) and not _undefined_components(about):
            with quietly():
                again = found(about["y"], **(about["given"] | about["chosen"]))
            if again.variables != model.variables:
                raise ValueError("its arguments build a model with other variables")
    except Exception as error:
        raise InputError(
            f"this fit would not open again, so nothing was written ({error}). A model's class must take its own"
            " `arguments` by name. fit.idata.to_netcdf saves the draws alone"
        ) from error


def load(path: FilePath, kind: type[P]) -> P:
    """The fit that `Fit.save` wrote, under either stack."""
    if not Path(path).is_file():
        raise InputError(f"cannot open {path}: there is no such file")
    try:
        # The labels are kept apart, and xarray cannot decode every date that it can write.
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except Exception as error:
        raise InputError(f"{path} is cut short or damaged, or is not a NetCDF file ({error})") from None
    own = groups.pop("shiftzoo", None)
    if own is None:
        raise InputError(f"{path} is NetCDF, but was not saved by shiftzoo; open it with ArviZ")
    version = own.attrs.get("format_version", 0)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this shiftzoo reads up to {FORMAT_VERSION}; upgrade it"
        )
    try:
        return _rebuild(own, groups, kind)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: part of the fit is missing or unreadable ({error})") from None


def _rebuild(own: xr.Dataset, groups: dict[str, xr.Dataset], kind: type[P]) -> P:
    about = decode(json.loads(own["about"].values.tobytes()))
    if own.attrs["format_version"] < _FIRST_CENTRED_FORMAT and about["chosen"].get("season"):
        about["chosen"]["season"] = PlainPeriods(about["chosen"]["season"])
    for name, group in groups.items():
        labels = about["labels"] | about["own_labels"][name]
        decoded = xr.decode_cf(group.drop_vars(list(group.indexes)), decode_timedelta=True).drop_encoding()
        groups[name] = decoded.assign_coords({dim: labels[dim].rename(dim) for dim in group.indexes})
    model = _model(about, groups["observed_data"])
    draws, stats = (
        {name: x.values for name, x in groups.get(group, {}).items()} for group in ("posterior", "sample_stats")
    )
    tables = {name.removeprefix("table_"): x.values for name, x in own.data_vars.items() if name != "about"}
    groups["posterior"].attrs = storable(about["provenance"])
    return kind(model, Run(draws, stats, tables, **about["run"]), about["provenance"], groups)


def _undefined_components(about: dict[str, Any]) -> list[str]:
    lists = [value for value in about["given"].values() if isinstance(value, list)]
    return [item.class_name for items in lists for item in items if isinstance(item, UndefinedComponent)]


def _model(about: dict[str, Any], observed: xr.Dataset) -> Model:
    """The model that was fitted, or a stand-in for it where it cannot be built."""
    if undefined := _undefined_components(about):
        warn(
            f"The component {undefined[0]} is not defined, so only the draws are loaded. Import its class first for"
            " the findings and forecasts.",
            DataWarning,
        )
    elif found := model_class(about["model"]):
        try:
            with quietly():
                model: Model = found(about["y"], **(about["given"] | about["chosen"]))
        except UnsoundPriorError as error:
            warn(f"Only the draws of this {about['model']} are loaded, and they are unsound: {error}.", DataWarning)
            about["run"] |= {"log_evidence": None, "log_evidence_error": None}
        else:
            model.arguments = model.arguments | about["given"]
            model.caveats = about["caveats"]
            return model
    elif about["model"]:
        warn(
            f"{about['model']} is not a registered model, so only its draws are loaded. Pass the class to"
            " shiftzoo.extend.register_model first for its findings and forecasts.",
            DataWarning,
        )
    alone = DrawsAlone(about["model"], about["y"], about["variables"], about["labels"], observed)
    alone.arguments = about["given"]
    alone.resolved = about["chosen"]
    alone.caveats = about["caveats"]
    alone.derived = tuple(about.get("derived", ()))
    return alone


def _storable(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        dates = (index if index.tz is None else index.tz_convert(None)).to_numpy()
        is_decodable = (
            not len(index) or _DECODABLE_YEARS[0] <= index.year.min() <= index.year.max() <= _DECODABLE_YEARS[1]
        )
        return dates if is_decodable else np.datetime_as_string(dates, "auto").astype(object)
    return index.to_numpy() if index.dtype.kind in "iufm" else np.array(list(map(str, index)), dtype=object)
