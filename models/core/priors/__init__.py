"""Priors, stated once for every backend."""

from shiftzoo.models.core.priors.distributions import Prior, beta, gamma, half_normal, inverse_gamma, log_normal, normal
from shiftzoo.models.core.priors.overrides import Overrides, discrete_log_prior, resolve_priors
from shiftzoo.models.core.priors.space import ParameterSpace
