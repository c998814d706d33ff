"""All that a structural model knows before any prior is given: its data, components, noise and variables."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.calendar.closures import Closures
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.priors import ParameterSpace, Prior
from shiftzoo.models.core.series import carry_forward
from shiftzoo.models.core.series.factors import align_factors, refuse_repeats
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.assembly import Assembly, Linear, Placed, Unknowns
from shiftzoo.models.structural.components import checking
from shiftzoo.models.structural.components.base import Component, Timeline
from shiftzoo.models.structural.components.calendar import Calendar
from shiftzoo.models.structural.components.jumps import Jumps
from shiftzoo.models.structural.components.level import Level
from shiftzoo.models.structural.jumps.shapes import JumpForm, priors_beside_jumps
from shiftzoo.models.structural.noise import Counts, Noise, Normal
from shiftzoo.models.structural.scale import RoughFit

# In units of the noise, the largest sd of a first state that the filter's covariance carries. It costs four digits.
_CARRIED_SD = 100.0
# The grid of a Student-t's variances reaches this many times the largest move, in steps that are at least this long
# where tails are heavy enough to need them.
_GRID_REACH = 100.0
_GRID_SPACING = 0.45
_FEWEST_NODES = 40


class Data(NamedTuple):
    """``y`` is NaN where it is not scored. ``times_of`` gives the times of later labels."""

    y: pd.Series
    times: Array
    times_of: Callable[[pd.Index], Array]
    per: Array  # each point's exposure or trials
    offset: pd.Series | None
    closures: Closures
    unit: float = 1.0  # how much of the user's series is one count


class Path(NamedTuple):
    """A posterior variable over time, as weights on all the states and unknowns: a row for each time, or one."""

    name: str
    states: Array
    unknowns: Array
    along: str | None  # the dimension along which those of one name are stacked


class Design:
    """The components prepared on the data and assembled, with the rough fit, the default priors and the variables."""

    def __init__(self, data: Data, components: Sequence[Component], noise: Noise) -> None:
        self.data = data
        self.noise = noise
        self.unit = data.unit
        self.y = data.y
        self.observed = data.y.notna().to_numpy()
        self.closed = data.closures.at(data.y.index)
        self.components = [copy.copy(component) for component in merge_components(components)]
        self.given_factors = {name: x for own in self.components for name, x in own.given_factors().items()}
        self.factors, self.filled = align_factors(self.given_factors, self.y)
        self.offset = np.zeros(len(self.y))
        if data.offset is not None:
            self.offset = carry_forward(data.offset, self.y.index, "offset")[0].fillna(0.0).to_numpy()
        with np.errstate(all="ignore"):
            values = noise.rough_signal(self.y.to_numpy(), data.per) - self.offset
        timeline = Timeline(self.y.index, data.times, self.factors)
        # The calendar comes first, or its days would pass for a season's high harmonics.
        for component in sorted(self.components, key=lambda component: not isinstance(component, Calendar)):
            component.timeline = timeline
            component.prepare(pd.Series(values, self.y.index), timeline)
            for prior, estimates in component.own_estimates().items():
                values = values - component.regressors(timeline)[prior].to_numpy() @ estimates
        self.assembly = Assembly(self.components, timeline)
        self.has_outliers = "outliers" in self.assembly.placed
        jumps = next((own for own in self.components if isinstance(own, Jumps)), None)
        self.is_gaussian = type(noise) is Normal and not (self.has_outliers or jumps)
        robust = self.has_outliers or not (self.is_gaussian or noise.out_of)
        self.rough = RoughFit(values, self.assembly, robust, counts=bool(noise.out_of))
        self.scale = self.rough.scale
        self.jumps = JumpForm(jumps, self.assembly, self.rough, bool(noise.out_of)) if jumps else None
        if self.jumps:
            self.components = [self.jumps.component if own is jumps else own for own in self.components]
        self.default_priors = self._default_priors()
        self._check_own_components()
        self.parameters = [name for name in self.default_priors if name not in (*self.assembly.places, "jump_rate")]
        self.origins = {name: x for component in self.components for name, x in component.origins().items()}
        self.origin = self.assembly.join({name: x.to_numpy() for name, x in self.origins.items()}, 1)[0]
        self.paths = [path for own in self.assembly.placed.values() for path in self._paths(own)]
        self.last_states = {
            name: own.states for own in self.assembly.placed.values() if (name := self._last_state_name(own))
        }
        self._name_variables()

    def space(self, priors: dict[str, Prior]) -> ParameterSpace:
        return ParameterSpace({name: priors[name] for name in self.parameters})

    def theta(self, values: Draws, count: int) -> Array:
        """``count`` parameter vectors, from their values by name."""
        return np.hstack([np.empty((count, 0)), *(np.reshape(values[name], (count, -1)) for name in self.parameters)])

    def part_names(self) -> list[str]:
        """The names that the model's parts have or reserve, with any repeats."""
        kept = [
            name
            for name, own in self.assembly.placed.items()
            if name in ("season", "calendar", "cycle", "ar", "slope") and (own.blocks or own.regressors)
        ]
        return ["level", "trend", "offset", *kept, *self.given_factors, *self.coords.get("event", ())]

    @property
    def has_ridges(self) -> bool:
        """Stationary states can pass for noise, for the level or for a season, as their parameters vary."""
        return any(own.stationary_states for own in self.assembly.placed.values())

    @property
    def shown_per(self) -> Array:
        """The exposure or trials, with the nearest known one standing in at a missing point that has none.

        They are multiplied by the unit, so that what they give is in the series' own units.
        """
        return self.unit * pd.Series(self.data.per).where(self.data.per > 0).ffill().bfill().to_numpy()

    @property
    def can_jump(self) -> Array:
        """True at each observed point but the first. A jump at a missing one could not be told from one at the next."""
        return self.observed & (self.observed.cumsum() > 1)

    def unknowns(self, priors: dict[str, Prior]) -> Unknowns:
        """The priors must be Normal."""
        mean, sd = np.vstack([priors[name].rows for name in self.assembly.places]).T[3:]
        return Unknowns(mean, sd, self.guess)

    @property
    def guess(self) -> Array:
        """The rough fit's estimate of the unknowns."""
        return self.assembly.join(self.scale.estimates, 1)[0]

    def linear(self, unknowns: Unknowns, carried: float = _CARRIED_SD) -> Linear:
        """``carried`` is in units of the noise."""
        space = self.space(self.default_priors)
        return self.assembly.linear(space, unknowns, self.observed, self.offset, carried * self.scale.noise)

    def noise_form(self, spread: Array | float = 1.0) -> sites.NoiseForm:
        """``spread`` multiplies the noise's sd."""
        noise = self.noise
        observed = self.observed
        y = np.where(observed, noise.modelled(self.y.to_numpy()), 0.0)
        per = np.where(observed, self.data.per, 1.0)
        points = np.zeros((5, len(y)))
        points[sites.VALUE] = y
        points[sites.SPREAD] = spread**2
        if isinstance(noise, Counts):
            points[sites.TRIALS] = per
            points[sites.LOG_EXPOSURE] = np.log(per) if noise.out_of == "exposure" else 0.0
            points[sites.NORMALISER] = noise.log_normaliser(y, per)
        columns = self.space(self.default_priors).columns
        # In the order of `NoiseForm.places`, the names that each of the noise's parameters may have.
        names = [("sigma_obs", "size"), ("nu",), ("outlier_rate",), ("sigma_outlier", "outlier_mean")]
        places = [next((columns[name].start for name in either if name in columns), -1) for either in names]
        reference = np.zeros((2, len(y)))
        reference[0] = np.where(observed, noise.rough_signal(self.y.to_numpy(), per), 0.0)
        nodes = self._grid_nodes() if "nu" in columns else 1
        return sites.NoiseForm(noise.code, nodes, np.array(places, np.int64), points, observed.copy(), reference)

    def read(self, states: Array, unknowns: Array) -> Draws:
        """The posterior variables other than the parameters, from states (m, draws, n) and unknowns (draws, u)."""
        draws = self.assembly.coefficients(unknowns)
        stacked: dict[str, list[Array]] = {}
        for path in self.paths:
            used = np.flatnonzero(path.states.any(axis=0))
            if len(used) == 1 and np.all(path.states[:, used] == 1) and not path.unknowns.any():
                values = states[used[0]]
            else:
                values = sum(states[i] * path.states[:, i] for i in used) + unknowns @ path.unknowns.T
            if path.along:
                stacked.setdefault(path.name, []).append(values)
            else:
                draws[path.name] = values
        draws |= {name: np.stack(columns, axis=-1) for name, columns in stacked.items()}
        for name, own in self.last_states.items():
            draws[name] = states[own, :, -1].T if self.variables[name] else states[own[0], :, -1]
        return draws

    def _grid_nodes(self) -> int:
        reach = _GRID_REACH * np.abs(self.rough.changes).max() / self.scale.noise
        return max(sites.NODES_BELOW + math.ceil(2 * math.log(reach) / _GRID_SPACING), _FEWEST_NODES)

    def _default_priors(self) -> dict[str, Prior]:
        """The noise's, and the components' parameters; then the first states, and the coefficients."""
        priors = self.noise.default_priors(self.scale)
        for component in self.components:
            own = component.default_priors(self.scale)
            checking.check_prior_types(component, own)
            refuse_repeats([*priors, *own], "components' priors")
            priors |= own
        if self.has_outliers:
            priors |= self.noise.wild_priors(self.scale, self.y.to_numpy(), self.data.per)
        if self.jumps:
            priors |= priors_beside_jumps(priors, self.scale, self.data.times[-1] + 1)
        if lacking := [name for name in self.assembly.places if name not in priors]:
            raise InputError(f"no component gives a default prior for {lacking[0]!r}")
        linear = [*self.assembly.starts, *self.assembly.tables]
        parameters = [name for name in priors if name not in linear]
        return {name: priors[name] for name in [*parameters, *linear]}

    def _check_own_components(self) -> None:
        priors = self.default_priors
        for own in self.assembly.placed.values():
            if not checking.is_built_in(own.component):
                checking.check_references(own.component, own.regressors, own.blocks, priors, self.assembly.places)
                checking.check_matrices(own.component, own.blocks, priors)

    def _paths(self, own: Placed) -> list[Path]:
        assembly = self.assembly
        paths = []
        for readout in own.component.readouts(assembly.loadings[:, own.states]) if own.blocks else ():
            on_states = np.atleast_2d(readout.states)
            states = np.zeros((len(on_states), assembly.state_size))
            states[:, own.states] = on_states
            rows = max((len(np.atleast_2d(weights)) for weights in readout.coefficients.values()), default=1)
            unknowns = assembly.join(readout.coefficients, rows)
            # The engine's level has the effect of the regressors' origins in it. The one that is kept does not.
            if readout.name == "level":
                unknowns = unknowns - self.origin
            paths.append(Path(readout.name, states, unknowns, readout.along))
        return paths

    def _last_state_name(self, own: Placed) -> str | None:
        return own.component.last_state_name(self.assembly.loadings[:, own.states]) if own.blocks else None

    def _name_variables(self) -> None:
        labels = {name: x for component in self.components for name, x in component.dimensions().items()}
        for name, table in self.assembly.tables.items():
            labels[name] = table.columns.rename(table.columns.name or f"{name}_entry")
        sizes = {name: prior.size for name, prior in self.default_priors.items() if prior.shape}
        sizes |= {name: len(states) for name, states in self.last_states.items() if len(states) > 1}
        labels = {name: pd.RangeIndex(size, name=f"{name}_entry") for name, size in sizes.items()} | labels

        def dims(name: str) -> tuple[str, ...]:
            return (str(labels[name].name),) if name in labels else ()

        self.variables = {name: dims(name) for name in [*self.parameters, *self.assembly.tables]}
        self.variables |= {path.name: ("time", path.along) if path.along else ("time",) for path in self.paths}
        self.variables |= {name: dims(name) for name in self.last_states}
        self.coords = {str(index.name): index for name, index in labels.items() if name in self.variables}
        if self.jumps:
            self.variables |= self.jumps.variables
            self.coords |= self.jumps.coords


def merge_components(components: Sequence[Component]) -> list[Component]:
    """One of each name, with the level first."""
    if isinstance(components, Component) or not isinstance(components, list | tuple):
        raise InputError(f"components must be a list, such as [c.Level(), c.Season(12)], not {components!r:.60}")
    merged: dict[str, Component] = {}
    for component in components:
        if isinstance(component, type) and issubclass(component, Component):
            raise InputError(f"components has the class {component.__name__}; call it, as in {component.__name__}()")
        if not isinstance(component, Component):
            raise InputError(f"components must come from shiftzoo.components, and {component!r:.60} does not")
        checking.check_class(component)
        earlier = merged.get(component.name)
        merged[component.name] = component if earlier is None else earlier.merged(component)
    return [merged.pop("level", Level(drifting=False)), *merged.values()]
