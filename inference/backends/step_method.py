"""Random-scan Gibbs as a PyMC step method."""

from typing import Any, ClassVar

import numpy as np

from shiftzoo.models.core import stacks
from shiftzoo.models.foreign.random_scan import supports, sweep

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
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        vars: Any = None,
        *,
        model: Any = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model, tools = pm.modelcontext(model), pm.pytensorf
        variables = model.value_vars if vars is None else pm.util.get_value_vars_from_user_vars(vars, model)
        point = initial_point or model.initial_point()
        shared = tools.make_shared_replacements(point, variables, model)
        [logp], joined = tools.join_nonshared_inputs(point, [model.logp()], variables, shared)
        self._log_density = tools.compile([joined], logp, **(compile_kwargs or {}))
        self._log_density.trust_input = True
        self._kinds, self._dtype = supports(model, variables, point), joined.dtype
        self.tune = True
        self.reset_tuning()
        super().__init__(variables, shared, blocked=blocked, rng=rng)

    def reset_tuning(self) -> None:
        self.widths = np.ones(len(self._kinds))

    def astep(self, point: Any) -> tuple[Any, list[dict[str, Any]]]:
        x = point.data.astype(self._dtype)
        sweep(self._log_density, x, self._kinds, self.widths, self.tune, self.rng)
        return pm.blocking.RaveledVars(x, point.point_map_info), [{}]
