"""What a component is told, and what it must say."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.priors import Prior, log_normal
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.state_space.blocks import BlockFunction

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# It is named in quotes, since importing PyTensor takes longer than most fits do.
Tensor: TypeAlias = "TensorVariable"
# A prior's name, or its name and a place in its vector.
Reference = str | tuple[str, int]
# Each vector of fixed coefficients by its prior's name. The columns are its regressors, and are named as a dimension.
Regressors = dict[str, pd.DataFrame]
# In a prior that reaches down to nothing, a large value is this many sds above the median, in logs.
_SDS_TO_LARGE = 2.2


@dataclass(frozen=True)
class Timeline:
    """The points at which a component is asked for: the data's, or the last of those and a forecast's.

    Attributes
    ----------
    labels : Index
        Their dates.
    times : ndarray
        Steps since the data's first point: rows, or elapsed time if the model runs on that.
    factors : DataFrame
        The values of the components' ``factors``.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from shiftzoo import extend
    >>> extend.Timeline(pd.Index([0, 1, 3]), np.array([0.0, 1.0, 3.0]), pd.DataFrame()).steps
    array([1., 2.])
    """

    labels: pd.Index
    times: Array
    factors: pd.DataFrame

    @property
    def steps(self) -> Array:
        """The time from each point to the next."""
        return np.diff(self.times)


class Scale(NamedTuple):
    """How large things are in a series, on the scale where its components add up. Default priors follow it.

    Attributes
    ----------
    shock : float
        The size of a move from one point to the next that may be noise.
    move : float
        The size of a move, with whatever a trend or a wild value adds.
    noise : float
        The size of a move that a rough fit of the regressors leaves.
    effect : float
        The size of a large shift in the level.
    estimates : dict of ndarray
        That rough fit, by prior's name.
    errors : dict of ndarray
        Its standard errors.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> extend.half_normal(extend.Scale(1.0, 1.2, 0.9, 12.0, {}).shock).scale
    1.0
    """

    shock: float
    move: float
    noise: float
    effect: float
    estimates: Draws
    errors: Mapping[str, Array] = {}


class Block(NamedTuple):
    """Some states, and how they move: ``x[t+1] = transition @ x[t] + root @ (standard normals)``.

    Attributes
    ----------
    matrices : callable
        ``matrices(parameters, step, transition, root)`` is given an identity and zeros, and fills them in for a step of
        this length. It is a plain function, which numba must be able to compile.
    loadings : array_like
        What each state adds to the signal: a vector, or a row for each time. Its length is the number of states.
    parameters : list
        The priors whose values ``matrices`` gets, each a name, or a name and a place in its vector.
    shocks : int, optional
        The columns of ``root``. By default one for each state.
    start : "stationary" or list, optional
        For each state, the Normal prior of its first value. By default they start at zero. A stationary block starts
        from the square ``root`` of an infinite step.
    feeds : str, optional
        The name of another component, whose first state is this block's first too.
    steps : ndarray, optional
        The steps as this block counts them. By default the timeline's. It stands still over a step of zero.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> def random_walk(parameters, step, transition, root):
    ...     root[0, 0] = parameters[0] * step**0.5
    >>> extend.Block(random_walk, [1.0], ["sigma_walk"]).size
    1
    """

    matrices: BlockFunction
    loadings: Array | Sequence[float]
    parameters: Sequence[Reference] = ()
    shocks: int | None = None
    start: str | Sequence[Reference | None] = ()
    feeds: str | None = None
    steps: Array | None = None

    @property
    def size(self) -> int:
        """The number of its states."""
        return np.shape(self.loadings)[-1]

    @property
    def shock_count(self) -> int:
        """The columns of ``root``."""
        return self.size if self.shocks is None else self.shocks


class Readout(NamedTuple):
    """A posterior variable over time, as weights on a component's own states and on coefficients by name.

    Weights are a vector, or a row for each time. Readouts of one name are stacked along the dimension ``along``.
    """

    name: str
    states: Array
    coefficients: Mapping[str, Array] = {}
    along: str | None = None


class Shocks(NamedTuple):
    """The standard normals that drive a component in its declaration.

    Attributes
    ----------
    steps : tensor
        A row for each step, and a column for each shock of its blocks.
    start : tensor
        One for each state of its stationary blocks.

    Examples
    --------
    >>> import numpy as np
    >>> from shiftzoo import extend
    >>> extend.Shocks(np.zeros((9, 2)), np.zeros(0)).steps.shape
    (9, 2)
    """

    steps: Tensor
    start: Tensor


class Component:
    """One part of a `Structural` model.

    A subclass sets ``name``, keeps each argument of its constructor as an attribute, as a dataclass does, and writes
    `default_priors`. Fixed effects need `regressors`. States need `blocks` and `declare`. docs/extending.md has more.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> import shiftzoo as sz
    >>> from shiftzoo import extend
    >>> class Learning(extend.Component):
    ...     name = "learning"
    ...     def regressors(self, timeline):
    ...         return {"gain": pd.DataFrame({"log": np.log1p(timeline.times)}).rename_axis(columns="curve")}
    ...     def default_priors(self, scale):
    ...         return {"gain": extend.normal(0, scale.effect, (1,))}
    >>> sz.Structural(np.random.default_rng(0).normal(size=30), [Learning()]).variables["gain"]
    ('curve',)
    """

    # Of its column in ``fit.components()``, and of the posterior variable that its states add up to.
    name: ClassVar[str]
    # What an error calls one of its regressors.
    noun: ClassVar[str] = "the regressor"
    # Whether its regressors recur, so that their moves say nothing of the size of the series' own.
    recurs: ClassVar[bool] = False
    # Its parameters whose very large values all fit alike, so that they need a proper prior.
    saturating: ClassVar[tuple[str, ...]] = ()
    # The data's timeline. A model sets it on its own copy of the component, before `prepare`.
    timeline: Timeline

    def arguments(self) -> dict[str, Any]:
        """The arguments of its constructor, which rebuild and save it."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def merged(self, other: Self) -> Self:
        """One component that does the work of two of the same name."""
        raise InputError(f"{self!r:.60} and {other!r:.60} cannot be told apart; keep one of them")

    def given_factors(self) -> dict[str, pd.Series]:
        """The series that it needs, each on its own calendar. The model aligns them, and asks a forecast for them."""
        return {}

    def prepare(self, y: pd.Series, timeline: Timeline) -> None:
        """Look at the data, which are on the scale where components add up. A model calls this on its own copy."""

    def resolved(self) -> Self:
        """A component that would repeat whatever this one picked from the data."""
        return type(self)(**self.arguments())

    def truncated(self, stop: int) -> Self:
        """The component for a model that knows only the points before ``stop``."""
        return type(self)(**self.arguments())

    def default_priors(self, scale: Scale) -> dict[str, Prior]:
        """By name. Those of coefficients and of first states must be Normal. A shock's sd is named ``sigma_...``."""
        raise NotImplementedError(f"{type(self).__name__} must define default_priors")

    def swinging(self, period: float, damping: float) -> Draws:
        """Values of its parameters, other than sigmas, under which it swings with this period; or none if it cannot."""
        return {}

    def dimensions(self) -> dict[str, pd.Index]:
        """The named labels of each of its vectors, other than its coefficients."""
        return {}

    def regressors(self, timeline: Timeline) -> Regressors:
        """For each prior of fixed coefficients, a table with a row for each time. Its columns have a name."""
        return {}

    def rough_regressors(self) -> Regressors:
        """Regressors that stand in for its first states in the rough fit."""
        return {}

    def own_estimates(self) -> Draws:
        """Rough values of its coefficients, if their prior is informative and the data need not tell them apart."""
        return {}

    def origins(self) -> dict[str, pd.Series]:
        """What it took off its regressors, by prior and by part. The level has that much of their effect."""
        return {}

    def blocks(self, timeline: Timeline) -> list[Block]:
        """Its states."""
        return []

    def declare(self, values: dict[str, Tensor], shocks: Shocks) -> Tensor:
        """Its blocks' states in PyTensor, (times, states), from the ``values`` of the priors by name.

        From the same shocks they must be the states that the blocks' matrices give.
        """
        raise NotImplementedError(f"{type(self).__name__} has states, and must define declare")

    def readouts(self, loadings: Array) -> list[Readout]:
        """What is kept of its states, which have these ``loadings``. By default what they add to the signal."""
        return [Readout(self.name, loadings)]

    def last_state_name(self, loadings: Array) -> str | None:
        """The posterior variable that keeps its states at the last point, unless `last_state` can do without."""
        return None if loadings.shape[1] == 1 and np.all(loadings == 1) else f"last_{self.name}"

    def last_state(self, draws: Draws, rng: Generator) -> Array:
        """Its states at the last point, a row for each draw, where no variable keeps them."""
        return draws[self.name][:, -1:]

    def first_states(self, draws: Draws) -> Draws:
        """Draws of the priors that start its states."""
        return {}

    def contribution(self, draws: Draws, regressors: Regressors) -> Array:
        """What it adds to the signal, (draws, times). The tables' index has the times."""
        own = [draws[name] @ table.to_numpy().T for name, table in regressors.items()]
        if self.name in draws:
            own.append(draws[self.name])
        return np.sum(own, axis=0)

    def parts(self, draws: Draws, regressors: Regressors) -> Draws:
        """`contribution`, in as many named parts as a reader wants to see."""
        return {self.name: self.contribution(draws, regressors)} if regressors or self.name in draws else {}

    def is_linear(self) -> bool:
        """Whether its `parts` are linear in the draws, so that their means are the parts of the draws' means."""
        return True

    def sentence(self, draws: Draws) -> str:
        """What a headline says of it, if anything."""
        return ""

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r:.30}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({arguments})"


def name_and_place(reference: Reference) -> tuple[str, int]:
    return (reference, 0) if isinstance(reference, str) else reference


def find_component(class_name: str) -> type[Component] | None:
    """The component class of this name: the built-in one if there is one, and otherwise the newest.

    Only classes that are defined already are searched, so that a saved file cannot cause an import.
    """
    classes: list[type[Component]] = [Component]
    for known in classes:
        classes += known.__subclasses__()
    named = [known for known in classes if known.__name__ == class_name]
    own = [known for known in named if known.__module__.startswith("shiftzoo.")]
    return (own or named)[-1] if named else None


def reaching_down(unseen: float, large: float) -> Prior:
    """A log-normal prior for an sd that may be nothing: its median is too small to show, and ``large`` is rare."""
    return log_normal(unseen, math.log(large / unseen) / _SDS_TO_LARGE)


def random_walks(parameters: Array, step: float, transition: Array, root: Array) -> None:
    """The matrices of independent random walks with one sd."""
    for i in range(root.shape[1]):
        root[i, i] = parameters[0] * math.sqrt(step)


def declare_random_walks(sigma: Tensor, steps: Array, shocks: Tensor) -> Tensor:
    """From zero, with a row for each time."""
    import pytensor.tensor as pt

    moves = sigma * np.sqrt(steps)[:, None] * shocks
    return pt.concatenate([pt.zeros_like(moves[:1]), moves]).cumsum(axis=0)


def declare_recursion(first: Tensor, transitions: Tensor, moves: Tensor) -> Tensor:
    """The states ``x[t+1] = transitions[t] @ x[t] + moves[t]`` in PyTensor, for a component's ``declare``.

    Parameters
    ----------
    first : tensor
        The states at the first point.
    transitions : tensor
        (steps, states, states).
    moves : tensor
        (steps, states): what the shocks add at each step.

    Returns
    -------
    tensor
        A row for each time, and a column for each state.

    Examples
    --------
    >>> import numpy as np
    >>> from shiftzoo import extend
    >>> halving = extend.declare_recursion(np.array([8.0]), np.full((2, 1, 1), 0.5), np.zeros((2, 1)))
    >>> halving.eval(mode="FAST_COMPILE").ravel()
    array([8., 4., 2.])
    """
    import pytensor
    import pytensor.tensor as pt

    first, transitions, moves = map(pt.as_tensor, (first, transitions, moves))

    def advance(transition: Tensor, move: Tensor, state: Tensor) -> Tensor:
        return pt.specify_shape((transition * state).sum(axis=1) + move, first.type.shape)

    later = pytensor.scan(advance, sequences=[transitions, moves], outputs_info=[first], return_updates=False)
    return pt.concatenate([first[None], later])
