"""A model's arguments as JSON and back. Decoding builds only data and PyMC distributions."""

import datetime
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.core.priors.overrides import read_prior


def encode(value: Any) -> Any:
    if isinstance(value, np.datetime64 | datetime.date | pd.Period):
        return {"label": _encode_index(pd.Index([value if isinstance(value, pd.Period) else pd.Timestamp(value)]))}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, pd.Index):
        return {"index": _encode_index(value)}
    if isinstance(value, pd.Series):
        return {"series": [encode(value.to_numpy()), encode(value.index), encode(value.name)]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": [value.tolist(), str(value.dtype)]}
    if isinstance(value, Mapping):
        return {"mapping": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, Prior):
        if value.dist is not None:
            return encode(value.dist)
        return {"prior": {part.name: encode(getattr(value, part.name)) for part in fields(Prior)}}
    if hasattr(getattr(getattr(value, "owner", None), "op", None), "dist_params"):
        return {"distribution": _encode_distribution(value)}
    if hasattr(value, "owner"):
        return encode(read_prior("a variable", value, tuple(value.shape.eval(mode="FAST_COMPILE").tolist())))
    if isinstance(value, tuple):
        return {"tuple": list(map(encode, value))}
    if np.iterable(value):
        return list(map(encode, value))
    raise InputError(f"{value!r:.40} cannot be saved without pickle; use dates, numbers or text as labels")


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(decode, value))
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    match kind:
        case "label":
            return _decode_index(content)[0]
        case "index":
            return _decode_index(content)
        case "series":
            return pd.Series(decode(content[0]), decode(content[1]), name=decode(content[2]))
        case "array":
            return np.array(*content)
        case "mapping":
            return {decode(key): decode(item) for key, item in content}
        case "prior":
            return Prior(**{name: decode(item) for name, item in content.items()})
        case "distribution":
            return _decode_distribution(content)
        case "tuple":
            return tuple(decode(content))
    raise ValueError(f"unknown kind {kind!r}")


def _encode_index(index: pd.Index) -> dict[str, Any]:
    content: dict[str, Any] = {"name": encode(index.name)}
    if isinstance(index, pd.RangeIndex):
        return content | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return content | {"ordinals": index.asi8.tolist(), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        return content | {"ticks": index.asi8.tolist(), "unit": index.unit, "zone": zone, "freq": index.freqstr}
    if isinstance(index, pd.TimedeltaIndex):
        return content | {"durations": index.asi8.tolist(), "unit": index.unit}
    return content | {"labels": encode(index.tolist())}


def _decode_index(content: dict[str, Any]) -> pd.Index:
    if "range" in content:
        index = pd.RangeIndex(*content["range"])
    elif "ordinals" in content:
        index = pd.PeriodIndex.from_ordinals(content["ordinals"], freq=content["freq"])
    elif "durations" in content:
        index = pd.TimedeltaIndex(np.array(content["durations"], f"m8[{content['unit']}]"))
    elif "ticks" in content:
        index = pd.DatetimeIndex(np.array(content["ticks"], f"M8[{content['unit']}]"))
        index = index.tz_localize("UTC").tz_convert(content["zone"]) if content["zone"] else index
        # A custom calendar's name does not hold its holidays.
        with suppress(ValueError):
            index.freq = content["freq"]
    else:
        index = pd.Index(decode(content["labels"]), tupleize_cols=False)
    return index.rename(decode(content["name"]))


def _encode_distribution(dist: Any) -> dict[str, Any]:
    op = dist.owner.op
    base = type(getattr(op, "base_rv_op", op))
    parameters = [np.asarray(p.eval(mode="FAST_COMPILE")) for p in stacks.parameters_of(dist)]
    content = {
        "module": base.__module__,
        "class": base.__name__,
        "parameters": encode(parameters),
        "truncated": base is not type(op),
    }
    try:
        point = stacks.pymc().draw(dist, random_seed=0, mode="FAST_COMPILE")
        heights = [
            stacks.pymc().logp(d, point).eval(mode="FAST_COMPILE") for d in (dist, _decode_distribution(content))
        ]
        np.testing.assert_allclose(heights[0], heights[1], rtol=1e-5)
    except Exception:
        raise InputError(
            f"a {op.name} prior cannot be saved without pickle; save fit.idata with to_netcdf instead"
        ) from None
    return content


def _decode_distribution(content: dict[str, Any]) -> Any:
    pm = stacks.pymc()
    from pytensor.tensor.random.op import RandomVariable

    if not content["module"].startswith(("pymc.distributions.", "pytensor.tensor.random.")):
        raise ValueError("not one of PyMC's distributions")
    kind, parameters = getattr(import_module(content["module"]), content["class"]), decode(content["parameters"])
    if not issubclass(kind, RandomVariable | pm.distributions.distribution.SymbolicRandomVariable):
        raise ValueError("not a distribution")
    build = kind() if issubclass(kind, RandomVariable) else kind.rv_op
    return pm.Truncated.dist(build(*parameters[:-2]), *parameters[-2:]) if content["truncated"] else build(*parameters)
