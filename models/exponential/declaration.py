"""The exponential trend in PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shiftzoo.models.core.lagged import observe_given_lags
from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.engines.numerics import Array


def exponential_trend(data: Observed, priors: dict[str, Prior], lags: Array, centre: float) -> None:
    """An autoregression, given its observed ``lags``, which are measured from ``centre``.

    y[t] = intercept + weights[1] y[t-1] + ... + weights[k+1] y[t-k-1] + N(0, sigma²)
    intercept = drift + centre (1 - Σ weights), unless it has a prior of its own
    growth = the largest modulus among the companion matrix's eigenvalues
    """
    sigma = priors["sigma"].declare("sigma")
    weights = priors["weights"].declare("weights", "lag")
    if "intercept" in priors:
        drift = priors["intercept"].declare("intercept")
    else:
        drift = priors["drift"].declare("drift")
        pm.Deterministic("intercept", drift + centre * (1 - weights.sum()))
    companion = pt.concatenate([weights[None], np.eye(lags.shape[1])[:-1]])
    pm.Deterministic("growth", pt.abs(pt.linalg.eig(companion)[0]).max())
    observe_given_lags(data, pm.Normal, mu=centre + drift + pt.dot(lags, weights), sigma=sigma)
