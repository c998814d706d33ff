"""Lays components side by side: their coefficients in one vector, and their states in another."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.priors import ParameterSpace
from shiftzoo.models.engines.numerics import Array, Draws
from shiftzoo.models.engines.state_space.blocks import PlacedBlock, make_structure, step_table
from shiftzoo.models.engines.state_space.system import System
from shiftzoo.models.structural.components.base import Block, Component, Regressors, Timeline, name_and_place
from shiftzoo.models.structural.components.checking import check_layout

# A step of the filter costs the square of this. At the limit a fit of 1,000 points takes minutes.
MOST_STATES = 200
# Parameter vectors at which the blocks are tried, to see which entries they use.
_PROBES = 2


class Placed(NamedTuple):
    """A component, with its places in the whole."""

    component: Component
    regressors: Regressors  # indexed by time
    blocks: list[Block]
    block_states: list[list[int]]
    states: Array  # those that are its own, and not another's that it feeds
    shocks: slice

    @property
    def stationary_states(self) -> list[int]:
        stationary: list[int] = []
        for block, states in zip(self.blocks, self.block_states, strict=True):
            if block.start == "stationary":
                # The first state of a block that feeds another component belongs to that component.
                stationary += states[1:] if block.feeds else states
        return stationary


class Unknowns(NamedTuple):
    """Normal priors of all that the engine integrates out. An sd of zero fixes one, and an infinite one is diffuse."""

    mean: Array
    sd: Array
    guess: Array  # near the posterior mean. The engine works with the departure from it.


class Linear(NamedTuple):
    """A system, and how its coefficients turn back into unknowns."""

    system: System
    guess: Array
    columns: Array  # for each of the system's coefficients, its place among the unknowns

    def unknowns(self, coefficients: Array) -> Array:
        """The entries of first states are of no use, since the states themselves may hold a part of them."""
        values = np.tile(self.guess, (len(coefficients), 1))
        values[:, self.columns] += coefficients
        return values


class Assembly:
    """The components at some times. Its unknowns are the fixed coefficients, and then the first states."""

    def __init__(self, components: Sequence[Component], timeline: Timeline) -> None:
        self.timeline = timeline
        self.placed: dict[str, Placed] = {}
        self.state_size = 0
        self._shock_count = 0
        for component in components:
            self.placed[component.name] = self._place(component)
        if self.state_size > MOST_STATES:
            sizes = ", ".join(f"{len(own.states)} of {own.component!r}" for own in self.placed.values() if own.blocks)
            raise InputError(
                f"the model has {self.state_size} states ({sizes}), and the limit is {MOST_STATES};"
                " use fewer harmonics or lags, or let less drift"
            )
        self.tables = {name: table for own in self.placed.values() for name, table in own.regressors.items()}
        self.places: dict[str, slice] = {}
        for name, table in self.tables.items():
            self._add_unknown(name, table.shape[1])
        self.starts: dict[str, int] = {}
        self._fill_arrays()

    @property
    def unknown_count(self) -> int:
        return max((place.stop for place in self.places.values()), default=0)

    def join(self, values: Mapping[str, Array], count: int) -> Array:
        """``count`` rows of unknowns, from their values by name. Those that are not given are zero."""
        joined = np.zeros((count, self.unknown_count))
        for name, place in self.places.items():
            if name in values:
                joined[:, place] = np.reshape(values[name], (count, -1))
        return joined

    def coefficients(self, unknowns: Array) -> Draws:
        return {name: unknowns[:, self.places[name]] for name in self.tables}

    def linear(
        self, space: ParameterSpace, unknowns: Unknowns, observed: Array, offset: Array | float, carried_sd: float
    ) -> Linear:
        """The engine's form. ``space`` orders the parameters, and its priors must be ones that can be drawn from.

        A first state's sd is in the filter's covariance up to ``carried_sd``. The rest is that of one more coefficient,
        since a covariance that starts far above the noise loses the digits that matter later.
        """
        is_start = np.isin(np.arange(self.unknown_count), [self.places[name].start for name in self.starts])
        carried = np.where(is_start, np.minimum(unknowns.sd, carried_sd), 0.0)
        columns = np.flatnonzero(unknowns.sd > carried)
        guess = np.where(unknowns.sd > carried, unknowns.guess, unknowns.mean)
        blocks = self._placed_blocks(space)
        probes = space.constrain(space.draw(_PROBES, np.random.default_rng(0))) if space.size else np.empty((1, 0))
        system = System(
            make_structure(blocks, probes),
            *step_table(blocks),
            observed=np.array(observed, bool),
            loadings=self.loadings,
            baseline=offset + self.regressors @ guess,
            regressors=np.ascontiguousarray(self.regressors[:, columns]),
            prior_mean=(unknowns.mean - guess)[columns],
            prior_precision=1 / (unknowns.sd[columns] ** 2 - carried[columns] ** 2),
            start_mean=guess @ self.start_regressors,
            start_sd=carried @ self.start_regressors,
            start_regressors=self.start_regressors[columns],
        )
        return Linear(system, guess, columns)

    def _place(self, component: Component) -> Placed:
        tables = component.regressors(self.timeline)
        blocks = component.blocks(self.timeline)
        check_layout(component, tables, blocks, self.timeline)
        regressors = {
            name: table.set_axis(pd.Index(self.timeline.times)) for name, table in tables.items() if table.size
        }
        first_state = self.state_size
        first_shock = self._shock_count
        block_states = []
        for block in blocks:
            if block.feeds and not (block.feeds in self.placed and len(self.placed[block.feeds].states)):
                raise InputError(f"{component!r} feeds {block.feeds!r}, which must have states and come before it")
            shared = [int(self.placed[block.feeds].states[0])] if block.feeds else []
            added = block.size - len(shared)
            block_states.append([*shared, *range(self.state_size, self.state_size + added)])
            self.state_size += added
            self._shock_count += block.shock_count
        states = np.arange(first_state, self.state_size)
        return Placed(component, regressors, blocks, block_states, states, slice(first_shock, self._shock_count))

    def _add_unknown(self, name: str, size: int) -> None:
        self.places[name] = slice(self.unknown_count, self.unknown_count + size)

    def _fill_arrays(self) -> None:
        length = len(self.timeline.times)
        started: list[tuple[tuple[str, int], int]] = []
        self.loadings = np.zeros((length, self.state_size))
        for own in self.placed.values():
            for block, states in zip(own.blocks, own.block_states, strict=True):
                self.loadings[:, states] += block.loadings
                starts = () if block.start == "stationary" else block.start
                for start, state in zip(starts, states, strict=False):
                    if start:
                        started.append((name_and_place(start), state))
        for (name, _), state in started:
            if name not in self.tables:
                self._add_unknown(name, 1)
                self.starts[name] = state
        self.regressors = np.zeros((length, self.unknown_count))
        self.start_regressors = np.zeros((self.unknown_count, self.state_size))
        for name, table in self.tables.items():
            self.regressors[:, self.places[name]] = table.to_numpy(float)
        for (name, entry), state in started:
            self.regressors[:, self.places[name].start + entry] = 0.0
            self.start_regressors[self.places[name].start + entry, state] = 1.0

    def _placed_blocks(self, space: ParameterSpace) -> list[PlacedBlock]:
        return [
            PlacedBlock(
                block.matrices,
                [space.columns[name].start + entry for name, entry in map(name_and_place, block.parameters)],
                states,
                block.shock_count,
                block.start == "stationary",
                self.timeline.steps if block.steps is None else block.steps,
            )
            for own in self.placed.values()
            for block, states in zip(own.blocks, own.block_states, strict=True)
        ]
