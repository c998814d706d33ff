"""Reads the user's ``priors={"name": pm.Gamma.dist(...)}``."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.priors import distributions as priors
from shiftzoo.models.core.priors import families
from shiftzoo.models.core.priors.distributions import Hyperparameter, Prior
from shiftzoo.models.core.priors.parents import ParentPrior, own_distributions, parent_variables, refuse_alone
from shiftzoo.models.engines.numerics import Array

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Overrides = Mapping[str, "Prior | TensorVariable"] | None

# An expression has no stated support, so it is judged by this many draws. They show a sign that was overlooked.
_TRIAL_DRAWS = 200

# By the name and the parameters of PyTensor's random variable, which are not always PyMC's.
_FAMILIES: dict[str, Callable[..., Prior]] = {
    "normal": priors.normal,
    "halfnormal": lambda shift, sd: replace(priors.half_normal(sd), shift=shift),
    "exponential": lambda scale: priors.gamma(1.0, 1 / scale),
    "gamma": lambda alpha, scale: priors.gamma(alpha, 1 / scale),
    "invgamma": priors.inverse_gamma,
    "lognormal": lambda mean, sd: priors.log_normal(np.exp(mean), sd),
    "beta": priors.beta,
    "uniform": lambda lower, upper: priors.beta(1.0, 1.0, lower, upper),
}


def resolve_priors(defaults: dict[str, Prior], overrides: Overrides, also: tuple[str, ...] = ()) -> dict[str, Prior]:
    """Put a user's priors in the place of a model's defaults, and check their names and supports.

    Parameters
    ----------
    defaults : dict of Prior
        The model's own.
    overrides : dict or None
        The user's ``priors``: PyMC distributions, by name.
    also : tuple of str, optional
        Names of priors that the model reads for itself.

    Returns
    -------
    dict of Prior
        In the order of ``defaults``.

    Examples
    --------
    >>> from shiftzoo import extend
    >>> extend.resolve_priors({"sigma": extend.half_normal(1)}, {"sigma": extend.half_normal(5)})["sigma"].scale
    5
    """
    if overrides is None:
        return dict(defaults)
    if not isinstance(overrides, Mapping):
        raise InputError('priors must be a dictionary, such as {"name": pm.Gamma.dist(2, 1)}')
    for name in overrides:
        if name not in (*defaults, *also):
            raise InputError(f"there is no prior named {name!r}; this model has {', '.join([*also, *defaults])}")
    return {
        name: _override(name, overrides[name], default) if name in overrides else default
        for name, default in defaults.items()
    }


def discrete_log_prior(name: str, dist: "TensorVariable", support: Array) -> Array:
    """The log probability that ``dist`` gives to each value of ``support``, which must hold all its mass."""
    _check_distribution(name, dist)
    if not dist.dtype.startswith("int") or dist.ndim:
        raise InputError(f"the prior for {name} must be a scalar discrete distribution")
    log_mass = stacks.pymc().logp(dist, support).eval(mode="FAST_COMPILE")
    mass = np.exp(log_mass).sum()
    if not abs(mass - 1) < 1e-5:
        raise InputError(
            f"the prior for {name} puts {1 - mass:.3g} of its mass outside {support[0]}..{support[-1]};"
            " bound it with pm.Truncated.dist"
        )
    return log_mass - np.log(mass)


def _override(name: str, dist: "Prior | TensorVariable", default: Prior) -> Prior:
    """An override must lie within the parameter's domain, which is the default's support unless it says otherwise."""
    domain = default.domain or default.support
    if parent_variables(dist):
        return read_parent_prior(name, dist, default.shape, domain)
    prior = replace(dist, shape=default.shape) if isinstance(dist, Prior) else read_prior(name, dist, default.shape)
    _check_support(name, prior.support, domain)
    return prior


def _check_support(name: str, support: tuple[float, float], domain: tuple[float, float]) -> None:
    lower, upper = support
    least, most = domain
    if lower < least or upper > most:
        raise InputError(
            f"the prior for {name} covers ({lower:g}, {upper:g}), but {name} must lie in ({least:g}, {most:g});"
            " choose a prior with that support, or bound it with pm.Truncated.dist"
        )


def read_parent_prior(
    name: str, graph: "TensorVariable", shape: tuple[int, ...], domain: tuple[float, float], discrete: bool = False
) -> ParentPrior:
    """From a variable of a PyMC model, a distribution with such parameters, or an expression of those."""
    own = own_distributions(graph)
    if len(own) > 1 or any(dist.owner.op.ndim_supp for dist in own):
        raise InputError(
            f"the prior for {name} may hold one scalar distribution made by .dist(); name the others in the PyMC model"
        )
    if graph.dtype.startswith("float") == discrete:
        raise InputError(f"the prior for {name} must be {'discrete' if discrete else 'continuous'}")
    misshapen = graph.ndim not in (0, len(shape))
    # A flat prior among its ancestors cannot be drawn from, which leaves the rest to PyMC's own checks.
    with suppress(NotImplementedError):
        is_distribution = hasattr(getattr(graph.owner, "op", None), "dist_params")
        if is_distribution and not (discrete or misshapen or graph.owner.op.ndim_supp):
            _check_support(name, _support(graph), domain)
        trials = stacks.pymc().draw(graph, _TRIAL_DRAWS, random_seed=0, mode="FAST_COMPILE")
        misshapen = trials.shape[1:] not in ((), shape)
        _check_support(name, (trials.min(), trials.max()), domain)
    if misshapen:
        each = f", or have one value for each of its {shape[0]} entries" if shape else ""
        raise InputError(f"the prior for {name} must be a scalar{each}")
    family, shift, scale = _family_over(*domain)
    # Shapes of one, so that a model which sizes its arrays by a trial draw meets no zero.
    return ParentPrior(family, 1.0, 1.0, shift, scale, shape, dist=graph, density=refuse_alone)


def read_prior(name: str, dist: "TensorVariable", shape: tuple[int, ...]) -> Prior:
    """From a PyMC distribution, or a shift, stretch, power or exponential of one."""
    node = getattr(dist, "owner", None)
    operation = getattr(getattr(node, "op", None), "scalar_op", None)
    if node is None or (operation is None and type(node.op).__name__ != "DimShuffle"):
        return _translate(name, dist, shape)
    random = [bool(stacks.pymc().pytensorf.rvs_in_graph([x])) for x in node.inputs]
    if sum(random) != 1:
        raise InputError(f"the prior for {name} must be made from one PyMC distribution and fixed numbers")
    inner = read_prior(name, node.inputs[random.index(True)], shape)
    numbers = [x.eval(mode="FAST_COMPILE").astype(float) for x, own in zip(node.inputs, random, strict=True) if not own]
    with np.errstate(all="ignore"):
        kind = "identity" if operation is None else type(operation).__name__.lower()
        prior = _transformed(inner, kind, numbers[0] if numbers else 0.0, random[0]) if len(numbers) < 2 else None
    if prior is None or not inner.compiled or not np.isfinite(prior.rows).all() or not np.all(prior.scale > 0):
        raise InputError(
            f"the prior for {name} applies {kind} in a way that cannot be read. A Normal, Beta or Uniform may be"
            " shifted and stretched; a HalfNormal, Exponential, Gamma, InverseGamma or LogNormal may also be raised to"
            " a power, but not negated; and a Normal may be exponentiated"
        )
    return prior


def _transformed(prior: Prior, kind: str, number: Hyperparameter, on_left: bool) -> Prior | None:
    match kind, on_left:
        case "identity" | "cast", _:
            return prior
        case "add", _:
            return _affine(prior, number, 1.0)
        case "sub", _:
            return _affine(prior, -number, 1.0) if on_left else _affine(prior, number, -1.0)
        case "mul" | "neg", _:
            return _affine(prior, 0.0, number if kind == "mul" else -1.0)
        case "truediv", True:
            return _affine(prior, 0.0, 1 / number)
        case "truediv", False:
            inverse = _power(prior, -1.0)
            return None if inverse is None else _affine(inverse, 0.0, number)
        case "pow" | "sqrt" | "sqr" | "reciprocal", True:
            return _power(prior, {"pow": number, "sqrt": 0.5, "sqr": 2.0, "reciprocal": -1.0}[kind])
        case "exp", _ if prior.family == families.NORMAL:
            return replace(priors.log_normal(np.exp(prior.shift), prior.scale), shape=prior.shape)
    return None


def _affine(prior: Prior, shift: Hyperparameter, stretch: Hyperparameter) -> Prior:
    shift = shift + stretch * prior.shift
    scale = stretch * prior.scale
    if prior.family == families.BETA and np.all(scale < 0):
        return replace(prior, a=prior.b, b=prior.a, shift=shift + scale, scale=-scale)
    return replace(prior, shift=shift, scale=np.abs(scale) if prior.family == families.NORMAL else scale)


def _power(prior: Prior, power: Hyperparameter) -> Prior | None:
    as_gamma = {
        families.GAMMA: (prior.a, 1.0, prior.scale),
        families.INVERSE_GAMMA: (prior.a, -1.0, prior.scale),
        families.POWER_GAMMA: (prior.a, prior.b, prior.scale),
        families.HALF_NORMAL: (0.5, 0.5, np.sqrt(2) * prior.scale),
    }
    if np.any(prior.shift) or not np.all(power) or prior.family not in (*as_gamma, families.LOG_NORMAL):
        return None
    if prior.family == families.LOG_NORMAL:
        return replace(prior, a=prior.a * np.abs(power), scale=prior.scale**power)
    a, b, scale = as_gamma[prior.family]
    # A plain family where there is one, since it may be conjugate.
    if np.all(b * power == -1):
        family = families.INVERSE_GAMMA
    elif np.all(b * power == 1):
        family = families.GAMMA
    else:
        family = families.POWER_GAMMA
    return Prior(family, a, b * power, scale=scale**power, shape=prior.shape)


def _check_distribution(name: str, dist: "TensorVariable") -> None:
    pm = stacks.pymc()
    operation = getattr(getattr(dist, "owner", None), "op", None)
    if not hasattr(operation, "dist_params"):
        raise InputError(f"the prior for {name} must be a PyMC distribution such as pm.Gamma.dist(2, 1), not {dist!r}")
    if pm.pytensorf.rvs_in_graph(stacks.parameters_of(dist)):
        raise InputError(f"the prior for {name} depends on another random variable; give it fixed parameters")


def _translate(name: str, dist: "TensorVariable", shape: tuple[int, ...]) -> Prior:
    _check_distribution(name, dist)
    if not dist.dtype.startswith("float"):
        raise InputError(f"the prior for {name} must be a continuous distribution")
    if stacks.is_flat(dist) and hasattr(dist.owner.op, "base_rv_op"):
        raise InputError(f"the prior for {name} truncates a flat distribution, which has no mass; use pm.Uniform.dist")
    # Evaluating the shape draws from the distribution, which a flat one refuses.
    given = dist.type.shape if stacks.is_flat(dist) else tuple(int(n) for n in dist.shape.eval(mode="FAST_COMPILE"))
    if given not in ((), shape) or dist.owner.op.ndim_supp:
        each = f", or give one for each of its {shape[0]} entries" if shape else ""
        raise InputError(f"the prior for {name} must be a scalar distribution{each}")
    build = _FAMILIES.get(dist.owner.op.name)
    if build is None:
        if given:
            raise InputError(f"a {dist.owner.op.name} prior for {name} must be scalar: it applies to every entry")
        return _other_family(dist, shape)
    arguments = [p.eval(mode="FAST_COMPILE").astype(float) for p in stacks.parameters_of(dist)]
    with np.errstate(all="ignore"):
        prior = replace(build(*arguments), shape=shape)
        valid = np.isfinite(prior.rows).all() and np.all(prior.scale > 0)
    shapes = {families.NORMAL: (), families.HALF_NORMAL: (), families.BETA: (prior.a, prior.b)}
    if not valid or any(np.any(value <= 0) for value in shapes.get(prior.family, (prior.a,))):
        raise InputError(f"the prior for {name} has parameters that are not valid for its family")
    return prior


def _other_family(dist: "TensorVariable", shape: tuple[int, ...]) -> Prior:
    import pytensor
    import pytensor.tensor as pt

    pm = stacks.pymc()
    family, shift, scale = _family_over(*_support(dist))
    x = pt.dvector()
    log_density = pm.logp(dist, x)
    # A flat density does not depend on x at all.
    slope = pt.grad(log_density.sum(), x, disconnected_inputs="ignore")
    density = stacks.ThreadSafe(pytensor.function([x], [log_density, slope]))
    return Prior(family, shift=shift, scale=scale, shape=shape, dist=dist, density=density)


def _family_over(lower: float, upper: float) -> tuple[int, float, float]:
    """The family, shift and scale that map the real line onto this interval."""
    if np.isfinite(lower) and np.isfinite(upper):
        return families.OTHER_INTERVAL, lower, upper - lower
    if np.isfinite(lower):
        return families.OTHER_POSITIVE, lower, 1.0
    if np.isfinite(upper):
        return families.OTHER_POSITIVE, upper, -1.0
    return families.OTHER_REAL, 0.0, 1.0


def _support(dist: "TensorVariable") -> tuple[float, float]:
    """PyMC keeps it only in the default transform, which for a truncation forgets the base's own bounds."""
    import pytensor.tensor as pt

    with stacks.pymc().Model(model=None) as scratch:
        variable = scratch.register_rv(stacks.resized(dist, tuple(dist.shape)), "x")
    transform = scratch.rvs_to_transforms[variable]
    ends = np.array([-np.inf, np.inf])
    if transform is not None:
        with np.errstate(all="ignore"):
            column = pt.constant(ends.reshape(2, *[1] * variable.ndim))
            bounds = transform.backward(column, *variable.owner.inputs).eval(mode="FAST_COMPILE")
            ends = np.array([bounds.min(), bounds.max()])
    if base := getattr(dist.owner.op, "base_rv_op", None):
        ends = np.clip(ends, *_support(base(*stacks.parameters_of(dist)[:-2])))
    return ends[0], ends[1]
