"""Functions of a model's variables whose distribution a test of a sampler looks at."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import TypeAlias

import numpy as np

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.series import show
from shiftzoo.models.engines.numerics import Array, Draws

# By label, a user's function of one value of every variable, and of the data, by name.
OwnQuantities: TypeAlias = Mapping[str, Callable[[Draws], float]]

# Of each vector, evenly spaced.
_ENTRIES = 3
# Every pair among this many quantities is tested together, and beyond them only neighbours.
_ALL_PAIRS = 10


def marginal_quantities(model: Model, draws: Draws) -> tuple[Draws, Draws]:
    """The parameters, and a few points and steps of the paths. Each has a number for each of the ``draws``."""
    parameters: Draws = {}
    of_paths: Draws = {}
    for name, dims in model.variables.items():
        values = np.asarray(draws[name], float)
        if not dims:
            parameters[name] = values
            continue
        labels = model.coords[dims[0]]
        is_path = dims[0] == "time" or len(labels) > _ALL_PAIRS
        vector = values.reshape(*values.shape[:2], -1)[:, :, -1]
        for i in np.unique(np.linspace(0, len(labels) - 1, min(len(labels), _ENTRIES)).astype(int)):
            (of_paths if is_path else parameters)[f"{name}[{show(labels[i])}]"] = vector[:, i]
        if len(labels) > _ENTRIES:
            # Each point can be right alone while the path as a whole is not.
            of_paths[f"mean of {name}"] = vector.mean(axis=1)
            of_paths[f"mean step of {name}"] = np.abs(np.diff(vector, axis=1)).mean(axis=1)
    return parameters, of_paths


def pairs_among(labels: list[str]) -> list[tuple[str, str]]:
    neighbours = zip(labels[_ALL_PAIRS - 1 :], labels[_ALL_PAIRS:], strict=False)
    return [*combinations(labels[:_ALL_PAIRS], 2), *neighbours]


def own_quantities(functions: OwnQuantities, model: Model, draws: Draws, data: Draws) -> Draws:
    count = len(draws[next(iter(model.variables))])
    rows = [data | {name: draws[name][i] for name in model.variables} for i in range(count)]
    return {label: np.array([_number(label, function(row)) for row in rows]) for label, function in functions.items()}


def checked_quantities(given: OwnQuantities | None) -> OwnQuantities:
    if given is not None and not (isinstance(given, Mapping) and all(map(callable, given.values()))):
        raise InputError('quantities must be functions by label, as in {"ratio": lambda v: v["a"] / v["b"]}')
    return given or {}


def _number(label: str, value: float) -> Array:
    if np.shape(value) != ():
        raise InputError(f"the quantity {label!r} must be one number for one draw, not {value!r:.40}")
    return np.asarray(value, float)
