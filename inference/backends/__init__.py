"""The backends, in the order in which ``auto`` tries them."""

import inspect
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from shiftzoo.inference.backends import exact, gaussian, gibbs, importance, nuts, particles, pmmh, textbook
from shiftzoo.inference.job import Run
from shiftzoo.models.core import stacks
from shiftzoo.models.core.capabilities import (
    Ancestral,
    Chain,
    Conditional,
    Declared,
    Differentiable,
    Exact,
    Marginal,
    PseudoMarginal,
    StateSpace,
)
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.model import Model

if TYPE_CHECKING:
    import pymc as pm


def _never(model: Model) -> bool:
    return False


@dataclass(frozen=True)
class Backend:
    """``run(model, job, **options)`` serves every model that offers one of the capabilities in ``needs``."""

    run: Callable[..., Run]
    needs: tuple[type, ...]
    # Whether `auto` may fall back on it. The rest are too slow, or too rough, to be tried unasked.
    automatic: bool = True
    # Whether it stays biased however long it runs.
    approximate: bool = False
    limit: Callable[[Model], str | None] | None = None
    # Whether it would take minutes on a model, at the default effort.
    slow: Callable[[Model], bool] = _never
    # Whether a tiny run is cheap, and loads all that a long one needs.
    warms_up: bool = False
    registered: bool = False
    # ``start_chain(model, rng, **options)`` gives one of its chains, if it works by sweeps.
    start_chain: Callable[..., Chain] | None = None

    def refusal(self, model: Model) -> str | None:
        obstacles = [model.obstacle(need) for need in self.needs if issubclass(type(model), need)]
        if not obstacles:
            offer = (self.needs[0].__doc__ or self.needs[0].__name__).rstrip(".")
            return f"it needs {offer[0].lower()}{offer[1:]}, which this model does not offer"
        if all(obstacles):
            return obstacles[0]
        return self.limit(model) if self.limit else None


# The sizes in these four tests are those beyond which a backend takes minutes.
def _large_joint(model: Model) -> bool:
    return not isinstance(model, Marginal) and len(model.y) > 150


def _long_path(model: Model) -> bool:
    return len(model.y) > 2500


def _long_filter(model: Model) -> bool:
    assert isinstance(model, StateSpace)
    dynamics = model.dynamics()
    cost_per_point = dynamics.state_size / 40 if dynamics.integrated else dynamics.state_size**0.5
    return len(model.y) * cost_per_point > 1000


def _large_declaration(model: Model) -> bool:
    return len(model.y) > 1 and (model.draw_size > 100 or len(model.y) > 400)


_DIFFERENTIABLE = (Marginal, Differentiable)

BACKENDS = {
    "exact": Backend(exact.run, (Exact,)),
    "importance": Backend(importance.run, (Marginal, PseudoMarginal)),
    "gibbs": Backend(gibbs.run, (Conditional,), warms_up=True, start_chain=gibbs.gibbs_chain),
    "particle-gibbs": Backend(
        gibbs.particle_gibbs, (Ancestral,), slow=_long_path, warms_up=True, start_chain=gibbs.particle_chain
    ),
    "nuts": Backend(nuts.run, _DIFFERENTIABLE, slow=_large_joint, warms_up=True),
    "smc2": Backend(particles.smc2, (StateSpace,), automatic=False, limit=particles.smc2_limit, slow=_long_filter),
    "pmmh": Backend(pmmh.run, (StateSpace,), automatic=False, limit=particles.smc2_limit, slow=_long_filter),
    "particle": Backend(particles.liu_west, (StateSpace,), automatic=False, approximate=True),
    "dual": Backend(particles.dual, (StateSpace,), automatic=False, approximate=True),
    "laplace": Backend(
        gaussian.laplace, _DIFFERENTIABLE, slow=_large_joint, warms_up=True, automatic=False, approximate=True
    ),
    "advi": Backend(gaussian.advi, _DIFFERENTIABLE, slow=_large_joint, automatic=False, approximate=True),
    "pymc": Backend(textbook.run, (Declared,), slow=_large_declaration, automatic=False),
}


def as_model(model: object) -> Model:
    if isinstance(model, Model):
        return model
    # Whoever holds a PyMC model has imported PyMC already.
    if "pymc" in sys.modules and isinstance(model, stacks.pymc().Model):
        from shiftzoo.models.foreign.model import PyMCModel

        return PyMCModel(model)
    raise InputError(f"expected a pm.Model or one of shiftzoo's models, built on data, not {model!r:.60}")


def backends_for(model: "Model | pm.Model") -> list[str]:
    """The names of the backends that can fit this model, with its priors.

    Parameters
    ----------
    model : Model or pymc.Model
        A model built on its data.

    Returns
    -------
    list of str
        In the order in which "auto" considers them.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> sz.backends_for(sz.PoissonSwitchpoint(coal_disasters()))
    ['exact', 'importance', 'gibbs', 'nuts', 'laplace', 'advi', 'pymc']
    """
    model = as_model(model)
    able = [name for name, backend in BACKENDS.items() if backend.refusal(model) is None]
    return sorted(able, key=lambda name: not (BACKENDS[name].automatic and model.preferred in BACKENDS[name].needs))


def find_backend(name: str, model: Model, options: Iterable[str] = ()) -> Backend:
    able = ", ".join(backends_for(model))
    if not isinstance(name, str) or name not in BACKENDS:
        raise InputError(f"there is no backend named {name!r}; for this model use auto, {able}")
    refusal = BACKENDS[name].refusal(model)
    if refusal:
        raise InputError(f"the {name} backend cannot fit this model: {refusal}. These can: {able}")
    check_options(name, BACKENDS[name].run, options)
    return BACKENDS[name]


def check_options(name: str, function: Callable[..., object], options: Iterable[str]) -> None:
    """The function's first two arguments are no options."""
    parameters = list(inspect.signature(function).parameters.values())[2:]
    accepted = [parameter.name for parameter in parameters]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return
    for option in options:
        if option not in accepted:
            raise InputError(f"the {name} backend has no option {option!r}; it takes {', '.join(accepted) or 'none'}")
