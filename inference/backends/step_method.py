"""Random-scan Gibbs as a PyMC step method."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.engines.numerics import Array, Generator
from shiftzoo.models.foreign.compiled import Compiled
from shiftzoo.models.foreign.conditionals import Conditionals, own_conditionals
from shiftzoo.models.foreign.random_scan import supports, sweep

if TYPE_CHECKING:
    from pymc import Model
    from pymc.blocking import RaveledVars
    from pytensor.tensor import TensorVariable

# A value for each of a model's value variables, by name.
Point = dict[str, Array]

pm = stacks.pymc()


@pm.step_methods.state.dataclass_state
class _State(pm.step_methods.compound.StepMethodState):  # type: ignore[name-defined]
    """What PyMC restores before each chain."""

    widths: np.ndarray
    tune: bool


class RandomScanGibbs(pm.step_methods.arraystep.ArrayStepShared):  # type: ignore[name-defined]
    """For ``pm.sample(step=...)``. Updates each scalar of ``vars``, by default all, in a fresh random order.

    Discrete variables with fixed bounds and up to 5,000 values are drawn from their full conditional. The rest are
    slice-sampled, with widths that adapt during tuning.

    Parameters
    ----------
    vars : list, optional
        The variables to update, by default all.
    model : pymc.Model, optional
        By default the one on the context stack.
    rng : numpy.random.Generator, optional
        The source of randomness.
    initial_point : dict, optional
        Values that give the variables their shapes.
    compile_kwargs : dict, optional
        Passed to PyTensor.
    blocked : bool, default True
        Whether one step method holds all the variables.
    conditionals : dict, optional
        Your own updates, which take the place of those. Under a variable's name, ``draw(values, rng)`` returns its
        next value, given every variable and the observed data by name. Under a tuple of names it returns a tuple.
        `geweke_joint` tests them.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> import pymc as pm
    >>> with pm.Model():
    ...     coin = pm.Bernoulli("coin", 0.3)
    ...     step = sz.RandomScanGibbs()
    >>> step.vars
    [coin]
    """

    name = "random_scan_gibbs"
    default_blocked = True
    _state_class = _State
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {}

    def __init__(
        self,
        vars: "Sequence[TensorVariable] | TensorVariable | None" = None,
        *,
        model: "Model | None" = None,
        rng: Generator | int | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
        blocked: bool = True,
        conditionals: Conditionals | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        tools = pm.pytensorf
        variables = model.value_vars if vars is None else pm.util.get_value_vars_from_user_vars(vars, model)
        point = initial_point or model.initial_point()
        shared = tools.make_shared_replacements(point, variables, model)
        [logp], joined = tools.join_nonshared_inputs(point, [model.logp()], variables, shared)
        self._log_density = tools.compile([joined], logp, **(compile_kwargs or {}))
        self._log_density.trust_input = True
        self._dtype = joined.dtype
        # The sweep is over the whole point, which a user's conditional may read, and moves these places of it.
        compiled = Compiled(model, point)
        self._whole_names = [value.name for value in model.value_vars]
        self._places = np.concatenate([compiled.places[model.values_to_rvs[value].name] for value in variables])
        self._kinds = dict(zip(self._places.tolist(), supports(model, variables, point), strict=True))
        self._whole = self._flat(point)
        self.conditionals = conditionals
        observed = pm.backends.arviz.find_observations(model) if conditionals else {}
        self._own = own_conditionals(conditionals, compiled, observed)
        for own in self._own:
            if not np.isin(own.places, self._places).all():
                raise InputError(f"conditionals names {', '.join(own.names)}, which vars leaves out")
        self.tune = True
        self.reset_tuning()
        super().__init__(variables, shared, blocked=blocked, rng=rng)

    def reset_tuning(self) -> None:
        self.widths = np.ones(len(self._whole))

    def step(self, point: Point) -> tuple[Point, list[dict[str, object]]]:
        self._whole = self._flat(point)
        return super().step(point)

    def astep(self, point: "RaveledVars") -> "tuple[RaveledVars, list[dict[str, object]]]":
        self._whole[self._places] = point.data
        sweep(self._of_whole, self._whole, self._kinds, self.widths, self.tune, self.rng, self._own)
        return pm.blocking.RaveledVars(self._whole[self._places].astype(self._dtype), point.point_map_info), [{}]

    def _flat(self, point: Point) -> np.ndarray:
        return np.concatenate([np.ravel(point[name]) for name in self._whole_names]).astype(float)

    def _of_whole(self, whole: np.ndarray) -> float:
        return self._log_density(whole[self._places].astype(self._dtype))
