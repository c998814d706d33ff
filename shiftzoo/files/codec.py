"""A model's arguments as JSON and back. Decoding builds only data, components and PyMC distributions."""

import datetime
import re
import zoneinfo
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields
from importlib import import_module
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core import stacks
from shiftzoo.models.core.calendar.days import CalendarDays, Span
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.core.priors.overrides import read_prior
from shiftzoo.models.core.series.conversion import VERBATIM, as_pandas, as_time_labels
from shiftzoo.models.core.series.seasons import PlainPeriods
from shiftzoo.models.structural.components.base import Component, find_component

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class UndefinedComponent(NamedTuple):
    """Stands for a saved component whose class this process has not defined."""

    class_name: str
    arguments: dict[str, Any]


def encode(value: Any) -> Any:
    if isinstance(value, Component):
        found = find_component(type(value).__name__)
        if found is None or found.__module__ != type(value).__module__:
            raise InputError(f"another component's class is named {type(value).__name__} too; rename yours to save it")
        value = UndefinedComponent(type(value).__name__, value.arguments())
    if isinstance(value, UndefinedComponent):
        return {"component": [value.class_name, encode(value.arguments)]}
    if isinstance(value, CalendarDays):
        return {"calendar": encode(value._asdict())}
    if isinstance(value, PlainPeriods):
        return {"plain_periods": list(value)}
    value = as_pandas(value)
    if isinstance(value, np.datetime64 | datetime.date | pd.Period):
        return {"label": _encode_index(pd.Index([value if isinstance(value, pd.Period) else pd.Timestamp(value)]))}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, pd.Index):
        return {"index": _encode_index(value)}
    if isinstance(value, pd.Series):
        index = value.index if value.attrs.get(VERBATIM) else as_time_labels(value.index, "a series")
        return {"series": [encode(value.to_numpy()), encode(index), encode(value.name)]}
    if isinstance(value, pd.DataFrame):
        return encode(dict(value.items()))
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


def decode(value: object) -> Any:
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
            series = pd.Series(decode(content[0]), decode(content[1]), name=decode(content[2]))
            series.attrs = {VERBATIM: True} if series.index.dtype.kind == "O" else {}
            return series
        case "array":
            return np.array(*content)
        case "mapping":
            return {decode(key): decode(item) for key, item in content}
        case "prior":
            return Prior(**{name: decode(item) for name, item in content.items()})
        case "distribution":
            return _decode_distribution(content)
        case "component":
            import_module("shiftzoo.components")  # A process that only loads a fit has defined none yet.
            found = find_component(content[0])
            arguments = decode(content[1])
            return found(**arguments) if found else UndefinedComponent(content[0], arguments)
        case "calendar":
            calendar = CalendarDays(**decode(content))
            return calendar._replace(span=Span(*calendar.span), shares=calendar.shares.reshape(-1, 7))
        case "plain_periods":
            return PlainPeriods(content)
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
        zone = None if index.tz is None else _encode_zone(index)
        return content | {"ticks": index.asi8.tolist(), "unit": index.unit, "zone": zone, "freq": index.freqstr}
    if isinstance(index, pd.TimedeltaIndex):
        return content | {"durations": index.asi8.tolist(), "unit": index.unit}
    return content | {"labels": encode(index.tolist())}


def _encode_zone(index: pd.DatetimeIndex) -> str | list[float | str | None]:
    """A name from the tz database, or a fixed offset in seconds and its name."""
    zone = index.tz
    if (offset := zone.utcoffset(None)) is not None and not hasattr(zone, "key"):
        return "UTC" if zone.tzname(None) == "UTC" and not offset else [offset.total_seconds(), zone.tzname(None)]
    # The year ahead too, for the forecasts.
    moments = index[:: len(index) // 2000 + 1].append(pd.date_range(index.max(), periods=53, freq="168h"))
    hints = [str(zone), *re.findall(r"zoneinfo/([\w/+-]+)|'([A-Z][\w/+-]+)'", repr(zone) + " zoneinfo/UTC")[0]]
    for name in chain(filter(None, hints), _every_zone()):
        with suppress(KeyError, ValueError, OSError):
            if moments.tz_convert(zoneinfo.ZoneInfo(name)).tz_localize(None).equals(moments.tz_localize(None)):
                return name
    raise InputError(f"the time zone {zone!r} is like none in the tz database, so it cannot be saved; use tz_convert")


def _every_zone() -> Iterator[str]:
    yield from sorted(zoneinfo.available_timezones())


def _decode_zone(content: str | list[Any]) -> str | datetime.timezone:
    if isinstance(content, str):
        return content
    return datetime.timezone(datetime.timedelta(seconds=content[0]), *filter(None, content[1:]))


def _decode_index(content: dict[str, Any]) -> pd.Index:
    if "range" in content:
        index = pd.RangeIndex(*content["range"])
    elif "ordinals" in content:
        index = pd.PeriodIndex.from_ordinals(content["ordinals"], freq=content["freq"])
    elif "durations" in content:
        index = pd.TimedeltaIndex(np.array(content["durations"], f"m8[{content['unit']}]"))
    elif "ticks" in content:
        index = pd.DatetimeIndex(np.array(content["ticks"], f"M8[{content['unit']}]"))
        index = index.tz_localize("UTC").tz_convert(_decode_zone(content["zone"])) if content["zone"] else index
        # A custom calendar's name does not hold its holidays.
        with suppress(ValueError):
            index.freq = content["freq"]
    else:
        index = pd.Index(decode(content["labels"]), tupleize_cols=False)
    return index.rename(decode(content["name"]))


def _encode_distribution(dist: "TensorVariable") -> dict[str, Any]:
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
        point = np.array([-2.3, 0.01, 0.37, 1, 3.1, 20, 150]).astype(dist.dtype).reshape(-1, *[1] * dist.ndim)
        log_densities = [
            stacks.pymc().logp(d, point).eval(mode="FAST_COMPILE") for d in (dist, _decode_distribution(content))
        ]
        np.testing.assert_allclose(log_densities[0], log_densities[1], rtol=1e-5)
    except Exception:
        raise InputError(
            f"a {op.name} prior cannot be saved without pickle; save fit.idata with to_netcdf instead"
        ) from None
    return content


def _decode_distribution(content: dict[str, Any]) -> "TensorVariable":
    pm = stacks.pymc()
    from pytensor.tensor import as_tensor
    from pytensor.tensor.random.op import RandomVariable

    if not content["module"].startswith(("pymc.distributions.", "pytensor.tensor.random.")):
        raise ValueError("not one of PyMC's distributions")
    kind = getattr(import_module(content["module"]), content["class"])
    parameters = decode(content["parameters"])
    if not issubclass(kind, RandomVariable | pm.distributions.distribution.SymbolicRandomVariable):
        raise ValueError("not a distribution")
    build = kind() if issubclass(kind, RandomVariable) else kind.rv_op
    base = build(*map(as_tensor, parameters[: -2 if content["truncated"] else None]))
    return pm.Truncated.dist(base, *parameters[-2:]) if content["truncated"] else base
