"""The shapes that jumps can have in one model, and what they do to the signal.

Jumps have states of their own: a level and its slope; what is still to come of a quick ramp and of a slow one; what is
left of a quick burst and of a slow one; and one for the season's swing and for each factor. A shape is a direction in
those states, or several.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.priors import Prior, beta, log_normal
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.structural.assembly import Assembly
from shiftzoo.models.structural.components.base import Scale, reaching_down
from shiftzoo.models.structural.components.jumps import EXPECTED, SPREAD_SD, Jumps
from shiftzoo.models.structural.components.season import Season
from shiftzoo.models.structural.components.slope import Slope
from shiftzoo.models.structural.scale import RoughFit

# Of ramps and bursts, in steps.
HALF_LIVES = (2.0, 8.0)
LEVEL = 0
SLOPE = 1
RAMPS = 2
BURSTS = 4
COEFFICIENTS = 6
# A jump's sd is one of four, evenly spaced in logs, with these probabilities.
GRADE_WEIGHTS = np.array([0.5, 0.3, 0.15, 0.05])
_NEEDS = {
    "turn": "a Slope that is not damped",
    "swing": "a Season",
    "coefficient": "a Regression",
    "spread": "normal or Student-t noise",
}
# The sds of the wandering parts that are too small to show, in units of the noise: this factor times the number of
# points to this power.
_UNSEEN_WANDERING = {"sigma_level": (0.5, -1.0), "sigma_slope": (1.0, -2.0), "sigma_ar": (0.5, -1.0)}
# Of an AR(1)'s coefficient. One near zero could not be told from the noise, nor one near one from the level.
_MEMORY_SHAPES = (3.0, 1.3)
_MOST_MEMORY = 0.9
# A Student-t's tails may be as heavy as Cauchy's, or spikes would be taken for pairs of steps.
_LEAST_FREEDOM = 1.0
# On the scale of logs or log odds, the most that a move of the noise counts for, and the bounds of the series' range.
_LARGEST_COUNT_MOVE = 0.4
_COUNT_RANGES = (2.5, 4.0)
# What has decayed below this is nothing, before it becomes subnormal and slow.
_NOTHING = 1e-200


class Shape(NamedTuple):
    kind: str
    directions: Array  # (rank, states)
    share: float  # of its kind's jumps
    half_life: float = 0.0


class JumpForm:
    """The jumps that one model allows. ``component`` has all its arguments settled. Shape zero is no jump."""

    def __init__(self, given: Jumps, assembly: Assembly, rough: RoughFit, counts: bool) -> None:
        self._assembly = assembly
        self.kinds = _kinds(given, assembly, counts)
        sizes = _default_sizes(rough, counts) | given.sizes
        pattern = _pattern(given, assembly, rough.scale) if "swing" in self.kinds else None
        self.component = given.settled(self.kinds, {kind: sizes[kind] for kind in self.kinds if kind in sizes}, pattern)
        self.component.timeline = assembly.timeline
        self.has_spread = "spread" in self.kinds
        self.reach = sizes["step"][1]
        self._set_coefficients(pattern)
        self.size = COEFFICIENTS + len(self.coefficient_names)
        self.level_weights = np.isin(np.arange(self.size), [LEVEL, RAMPS, RAMPS + 1]).astype(float)
        self.shapes = [Shape("none", np.zeros((0, self.size)), 0.0)]
        self.shapes += [shape for kind in self.kinds for shape in self._shapes_of(kind)]
        self.ranks = np.array([len(shape.directions) for shape in self.shapes])
        self.directions = np.zeros((len(self.shapes), max(self.ranks.max(), 1), self.size))
        for number, shape in enumerate(self.shapes):
            self.directions[number, : len(shape.directions)] = shape.directions
        self.used = np.arange(self.directions.shape[1]) < self.ranks[:, None]
        self.kind_of = np.array([self.kinds.index(shape.kind) if shape.share else -1 for shape in self.shapes])
        smallest, largest = np.array([sizes.get(shape.kind, [1.0, 1.0]) for shape in self.shapes]).T
        self.sds = np.geomspace(smallest, largest, len(GRADE_WEIGHTS))

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        variables: dict[str, tuple[str, ...]] = {
            "jump_rate": ("jump_kind",),
            "n_changes": (),
            "jump_shape": ("time",),
            "jump_size": ("time", "jump_direction"),
        }
        if self.has_spread:
            variables["sigma"] = ("time",)
        return variables

    @property
    def auxiliary(self) -> dict[str, tuple[str, ...]]:
        auxiliary = {"jump_grade": ("time",), "jump_shocks": ("time", "jump_direction")}
        if self.has_spread:
            auxiliary |= {"spread_changed": ("time",), "spread_shocks": ("time",)}
        return auxiliary

    @property
    def coords(self) -> dict[str, pd.Index]:
        return {
            "jump_kind": pd.Index(self.kinds, name="jump_kind"),
            "jump_direction": pd.RangeIndex(self.directions.shape[1], name="jump_direction"),
        }

    def probabilities(self, rates: Array) -> Array:
        """The probability of each shape at a point, along the last axis.

        As in stick breaking, a kind has its chance only if the earlier ones do not jump.
        """
        rates = rates[..., : len(self.kinds) - self.has_spread]
        left = np.cumprod(np.concatenate([np.ones((*rates.shape[:-1], 1)), 1 - rates], axis=-1), axis=-1)
        shares = np.array([shape.share for shape in self.shapes[1:]])
        return np.concatenate([left[..., -1:], (rates * left[..., :-1])[..., self.kind_of[1:]] * shares], axis=-1)

    def loadings(self, assembly: Assembly | None = None) -> dict[str, Array]:
        """The weights of `path` for each part of the signal: at the data's times, or at an assembly's."""
        assembly = assembly or self._assembly
        states = np.eye(self.size)
        parts = {"level": self.level_weights[None]}
        if "burst" in self.kinds:
            parts["bursts"] = states[[BURSTS]] + states[BURSTS + 1]
        columns = assembly.regressors @ self.coefficient_directions(assembly).T - self.pivots
        for place, name in enumerate(self.coefficient_names):
            parts[name] = states[COEFFICIENTS + place] * columns[:, place, None]
        return parts

    def coefficient_directions(self, assembly: Assembly) -> Array:
        """For each that can change, a row of weights on the assembly's unknowns."""
        rows = [assembly.join(weights, 1)[0] for weights in self._changing.values()]
        return np.reshape(rows, (len(rows), assembly.unknown_count))

    def total_loadings(self, assembly: Assembly | None = None) -> Array:
        """The weights of `path` for the whole signal."""
        return np.sum(np.broadcast_arrays(*self.loadings(assembly).values()), axis=0)

    def transitions(self) -> Array:
        """(steps, states, states): what `respond` does between jumps."""
        steps = self._assembly.timeline.steps
        matrices = np.tile(np.eye(self.size), (len(steps), 1, 1))
        fading = np.arange(RAMPS, COEFFICIENTS)
        matrices[:, LEVEL, SLOPE] = steps
        matrices[:, fading, fading] = np.tile(decays(steps), 2)
        return matrices

    def path(self, draws: Draws, weights: Array) -> Array:
        """(draws, times): the states times these weights, which have a row for each time, or are one row."""
        return self.respond(draws["jump_shape"], draws["jump_size"], weights)[0]

    def state_path(self, draws: Draws, state: int) -> Array:
        return self.path(draws, np.eye(self.size)[state])

    def respond(
        self, shapes: Array, sizes: Array, weights: Array, steps: Array | None = None, start: Array | None = None
    ) -> tuple[Array, Array]:
        """As `path`, over any ``steps`` and from any ``start``. It also gives the last states."""
        steps = self._assembly.timeline.steps if steps is None else steps
        states = np.zeros((len(shapes), self.size)) if start is None else start.copy()
        shapes = np.ascontiguousarray(shapes, np.int16)
        sizes = np.ascontiguousarray(sizes, float)
        weights = np.array(weights, float, ndmin=2, order="C")
        return respond(shapes, sizes, self.directions, steps, decays(steps), weights, states), states

    def added_to(self, draws: Draws, rates: Array, shapes: Array, sizes: Array, spread: Array) -> Draws:
        """The posterior variables, from those of the model without its jumps."""
        count = np.count_nonzero(shapes, axis=1) + np.count_nonzero(spread, axis=1)
        whole = draws | {"jump_rate": rates, "n_changes": count, "jump_shape": shapes.astype(np.int16)}
        whole["jump_size"] = sizes
        whole |= {name: draws[name] + path for name, path in self.lasting_paths(whole).items()}
        if self.has_spread:
            whole["sigma"] = draws["sigma_obs"][:, None] * np.exp(spread.cumsum(axis=1))
        return whole

    def lasting_paths(self, draws: Draws) -> Draws:
        """The jumps' part of ``level`` and ``slope``."""
        paths = {"level": self.path(draws, self.level_weights)}
        if "turn" in self.kinds:
            paths["slope"] = self.state_path(draws, SLOPE)
        return paths

    def draw(self, rates: Array, possible: Array, rng: Generator) -> tuple[Array, Array, Array]:
        """From the prior, for each row of ``rates``, where ``possible``: shapes, sizes, and changes in log spread."""
        size = (len(rates), len(possible))
        bounds = self.probabilities(rates).cumsum(axis=1)[:, :-1]
        chance = rng.random(size)
        shapes = sum((chance > bound[:, None] for bound in bounds.T), np.zeros(size, np.int16)) * possible
        sds = self.sds[rng.choice(len(GRADE_WEIGHTS), size, p=GRADE_WEIGHTS), shapes]
        used = self.used[shapes]
        changed = (rng.random(size) < rates[:, -1:]) & possible & self.has_spread
        sizes = used * sds[..., None] * rng.standard_normal(used.shape)
        spread = changed * rng.normal(0, SPREAD_SD, size)
        return shapes, sizes, spread

    def draw_auxiliary(self, draws: Draws, rng: Generator) -> Draws:
        """The grades given the sizes. Shocks that no jump uses come from their prior."""
        shapes = np.asarray(draws["jump_shape"])
        sizes = np.asarray(draws["jump_size"])
        grades = rng.choice(len(GRADE_WEIGHTS), shapes.shape, p=GRADE_WEIGHTS)
        at = np.nonzero(shapes)
        sds = self.sds[:, shapes[at]]
        squares = (sizes[at] ** 2).sum(axis=1)
        log_weights = np.log(GRADE_WEIGHTS)[:, None] - self.ranks[shapes[at]] * np.log(sds) - 0.5 * squares / sds**2
        grades[at] = np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=0)
        shocks = np.where(self.used[shapes], sizes / self.sds[grades, shapes][..., None], rng.normal(size=sizes.shape))
        drawn = {"jump_grade": grades, "jump_shocks": shocks}
        if self.has_spread:
            changes = np.diff(np.log(draws["sigma"]), axis=1, prepend=np.log(draws["sigma"][:, :1])) / SPREAD_SD
            drawn["spread_changed"] = (changes != 0).astype(np.int64)
            drawn["spread_shocks"] = np.where(changes != 0, changes, rng.normal(size=changes.shape))
        return drawn

    def without_lasting(self, draws: Draws) -> Draws:
        """With ``level`` and ``slope`` as the components alone make them."""
        return draws | {name: draws[name] - path for name, path in self.lasting_paths(draws).items()}

    def _set_coefficients(self, pattern: Array | None) -> None:
        """Each is a direction among the model's unknowns. A factor's is scaled to an sd of one, about its mean."""
        assembly = self._assembly
        self._changing = dict[str, Draws]()
        if pattern is not None:
            self._changing["season"] = {"season_weight": pattern}
        if "coefficient" in self.kinds:
            factors = assembly.tables["beta"]
            for name, values in factors.items():
                self._changing[str(name)] = {"beta": (factors.columns == name) / values.std(ddof=0)}
        first_factor = 0 if pattern is None else 1
        self.coefficient_names = list(self._changing)
        self.factor_names = self.coefficient_names[first_factor:]
        self.pivots = self.coefficient_directions(assembly) @ assembly.regressors.mean(axis=0)
        self.pivots[:first_factor] = 0.0

    def _shapes_of(self, kind: str) -> list[Shape]:
        unit = np.eye(self.size)[:, None]
        if kind in ("step", "turn", "swing"):
            return [Shape(kind, unit[{"step": LEVEL, "turn": SLOPE, "swing": COEFFICIENTS}[kind]], 1.0)]
        if kind == "burst":
            return [Shape(kind, unit[BURSTS + i], 1 / len(HALF_LIVES), life) for i, life in enumerate(HALF_LIVES)]
        if kind == "ramp":
            # Its first point has made one step of the way already.
            return [
                Shape(kind, unit[LEVEL] - 0.5 ** (1 / life) * unit[RAMPS + i], 1 / len(HALF_LIVES), life)
                for i, life in enumerate(HALF_LIVES)
            ]
        if kind == "coefficient":
            own = unit[self.size - len(self.factor_names) :]
            together = Shape(kind, np.vstack([*own, unit[LEVEL]]), 0.5)
            return [*(Shape(kind, one, 0.5 / len(own)) for one in own), together]
        return []


def decays(steps: Array) -> Array:
    """(steps, half-lives): the share of a ramp or a burst that each step leaves."""
    return 0.5 ** (steps[:, None] / np.array(HALF_LIVES))


@kernel
def respond(
    shapes: Array, sizes: Array, directions: Array, steps: Array, kept: Array, weights: Array, states: Array
) -> Array:
    """Moves each row of ``states`` through the times, in place. ``kept`` is from `decays`."""
    out = np.zeros(shapes.shape)
    for i in range(len(shapes)):
        for t in range(shapes.shape[1]):
            if t:
                states[i, LEVEL] += steps[t - 1] * states[i, SLOPE]
                for j in range(RAMPS, COEFFICIENTS):
                    left = states[i, j] * kept[t - 1, j % len(HALF_LIVES)]
                    states[i, j] = left if abs(left) > _NOTHING else 0.0
            for k in range(sizes.shape[2] if shapes[i, t] else 0):
                for j in range(states.shape[1]):
                    states[i, j] += sizes[i, t, k] * directions[shapes[i, t], k, j]
            total = 0.0
            row = min(t, len(weights) - 1)
            for j in range(states.shape[1]):
                total += weights[row, j] * states[i, j]
            out[i, t] = total
    return out


def priors_beside_jumps(priors: dict[str, Prior], scale: Scale, length: float) -> dict[str, Prior]:
    """Defaults in the place of the half-normal ones, which would take some wandering for granted.

    The noise's is wide, since its first regime may be far from the usual one.
    """
    medians = {name: factor * length**power for name, (factor, power) in _UNSEEN_WANDERING.items() if name in priors}
    changed = {name: reaching_down(share * scale.noise, scale.noise) for name, share in medians.items()}
    if "ar_partial" in priors and priors["ar_partial"].size == 1:
        changed["ar_partial"] = beta(*_MEMORY_SHAPES, upper=_MOST_MEMORY, shape=(1,))
    if "nu" in priors:
        changed["nu"] = replace(priors["nu"], shift=_LEAST_FREEDOM)
    if "sigma_obs" in priors:
        changed["sigma_obs"] = log_normal(0.3 * scale.noise, 2.0)
    return changed


def _kinds(given: Jumps, assembly: Assembly, counts: bool) -> list[str]:
    slope = assembly.placed["slope"].component if "slope" in assembly.placed else None
    possible = {
        "turn": isinstance(slope, Slope) and not slope.damped,
        "swing": "season_weight" in assembly.tables,
        "coefficient": "beta" in assembly.tables,
        "spread": not counts,
    }
    for kind in given.kinds or ():
        if not possible.get(kind, True):
            raise InputError(f"Jumps of the kind {kind!r} need {_NEEDS[kind]}")
    return [kind for kind in EXPECTED if possible.get(kind, True) and kind in (given.kinds or EXPECTED)]


def _default_sizes(rough: RoughFit, counts: bool) -> dict[str, list[float]]:
    """Each kind's least and greatest sd. The least just stands out of a random walk; the greatest spans the series."""
    net = rough.net[~np.isnan(rough.net)]
    move = rough.scale.noise
    series_range = float(np.ptp(ndimage.median_filter(net, 3, mode="nearest")))
    if counts:
        move = min(move, _LARGEST_COUNT_MOVE)
        series_range = float(np.clip(series_range, *_COUNT_RANGES))
    else:
        series_range = max(series_range, 20 * move)
    gentlest_turn = 15 * move / len(net)
    return {
        "step": [2.5 * move, series_range],
        "turn": [gentlest_turn, max(series_range / 8, gentlest_turn)],
        "ramp": [4 * move, series_range],
        "burst": [4 * move, series_range],
        "swing": [0.25, 2.0],
        "coefficient": [move, max(series_range / 2, rough.scale.move)],
    }


def _pattern(given: Jumps, assembly: Assembly, scale: Scale) -> Array:
    """The weights of the waves whose swing may change: those given, or else those of the clearest period."""
    season = assembly.placed["season"].component
    waves = assembly.tables["season_weight"].to_numpy()
    if given.pattern is not None:
        if np.shape(given.pattern) != waves.shape[1:] or not np.any(given.pattern):
            raise InputError(f"pattern needs a weight for each of the season's {waves.shape[1]} waves, not all zero")
        return np.array(given.pattern, float)
    assert isinstance(season, Season)
    weights = scale.estimates["season_weight"]
    period_of = season.waves.period_of
    clearness = np.bincount(period_of, (weights / scale.errors["season_weight"]) ** 2 - 1)
    strongest = np.argmax(np.where(np.bincount(period_of) > 0, clearness, -math.inf))
    return weights * (period_of == strongest)
