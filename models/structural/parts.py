"""From posterior draws back to the signal and its parts."""

import numpy as np

from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.structural.design import Design

Positions = slice | list[int] | Array

# Parts that add up to less than this, on the signal's scale, are shared out as if the link were a straight line.
_SMALL = 1e-6


def signal(design: Design, draws: Draws) -> Array:
    """(draws, n): the sum of the components and the offset."""
    total = _level(design, draws, slice(None)) + design.offset
    for name, own in design.assembly.placed.items():
        if name != "level" and (own.regressors or np.any(design.assembly.loadings[:, own.states])):
            total += own.component.contribution(draws, own.regressors)
    return sum(_passing_jumps(design, draws).values(), total)


def noise_values(draws: Draws, at: Positions = slice(None)) -> Draws:
    """The parameters as columns, to go with paths. Where the noise has regimes, its sds are those at some positions."""
    values = {name: x[:, None] for name, x in draws.items() if x.ndim == 1}
    return with_spread(values, draws["sigma"][:, at] / values["sigma_obs"]) if "sigma" in draws else values


def with_spread(values: Draws, spread: Array) -> Draws:
    """``values``, with the noise's sds multiplied by ``spread``."""
    return values | {name: values[name] * spread for name in ("sigma_obs", "sigma_outlier") if name in values}


def _passing_jumps(design: Design, draws: Draws) -> Draws:
    """What the jumps add to each part but the level, which has its own in it."""
    jumps = design.jumps
    if not jumps:
        return {}
    return {name: jumps.path(draws, loadings) for name, loadings in jumps.loadings().items() if name != "level"}


def on_signal_scale(design: Design, draws: Draws, at: Positions) -> Draws:
    """Each part of the signal at some positions, (draws, positions). A factor counts from its first value."""
    chosen = {name: x[:, at] if "time" in design.variables.get(name, ()) else x for name, x in draws.items()}
    parts: Draws = {}
    for own in design.assembly.placed.values():
        parts |= own.component.parts(chosen, {name: table.iloc[at] for name, table in own.regressors.items()})
    parts["level"] = _level(design, draws, at)
    for name, path in _passing_jumps(design, draws).items():
        parts[name] = parts.get(name, 0.0) + path[:, at]
    if design.data.offset is not None:
        parts["offset"] = np.broadcast_to(design.offset[at], parts["level"].shape)
    return parts


def in_own_units(design: Design, draws: Draws, at: Positions) -> Draws:
    """Parts that sum to the fit. Under a link the level is the fit alone, and the others share the rest."""
    parts = on_signal_scale(design, draws, at)
    if design.noise.link:
        parts = _shared_out(design, parts, at)
    if design.closed.any():
        parts["closed"] = -np.sum(list(parts.values()), axis=0) * design.closed[at]
    return parts


def _shared_out(design: Design, parts: Draws, at: Positions) -> Draws:
    level = parts.pop("level")
    per = design.shown_per[at]
    others = sum(parts.values(), np.zeros(level.shape))
    others[np.abs(others) < _SMALL] = _SMALL
    alone = design.noise.centre(level, per)
    stretch = (design.noise.centre(level + others, per) - alone) / others
    return {"level": alone} | {name: stretch * part for name, part in parts.items()}


def with_whole_factors(design: Design, draws: Draws, parts: Draws) -> Draws:
    """Where parts add up, each factor's takes back from the level the effect of its first value."""
    moved = dict(parts)
    if design.noise.link:
        return moved
    for name, origins in design.origins.items():
        for place, (part, origin) in enumerate(origins.items()):
            share = origin * draws[name][:, place, None]
            moved[part] = moved[part] + share
            moved["level"] = moved["level"] - share
    return moved


def slope(design: Design, draws: Draws) -> Array:
    """The level's rise over the next step, in the series' own units."""
    if not design.noise.link:
        return draws["slope"]
    level = _level(design, draws, slice(None))
    per = design.shown_per
    return design.noise.centre(level + draws["slope"], per) - design.noise.centre(level, per)


def drifting_coefficients(design: Design, draws: Draws) -> Draws:
    """The path of each coefficient that drifts, by its factor's name."""
    if "drifting_beta" not in design.variables:
        return {}
    names = design.coords[design.variables["drifting_beta"][1]]
    return {name: draws["drifting_beta"][:, :, place] for place, name in enumerate(names)}


def effects(design: Design, draws: Draws) -> Draws:
    """Each factor's, event's and holiday's effect on the signal. One that drifts is taken at the last point."""
    found: Draws = {}
    for variable, dim in [("beta", "factor"), ("event_effect", "event"), ("holiday_effect", "holiday")]:
        found |= {name: draws[variable][:, place] for place, name in enumerate(design.coords.get(dim, ()))}
    return found | {name: path[:, -1] for name, path in drifting_coefficients(design, draws).items()}


def _level(design: Design, draws: Draws, at: Positions) -> Array:
    """The level, with the effect of the factors' first values."""
    level = draws["level"][:, at]
    return level + design.assembly.join(draws, len(level)) @ design.origin[:, None]
