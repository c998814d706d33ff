"""Jumps in PyMC, non-centred."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.structural.components.base import Tensor, declare_recursion
from shiftzoo.models.structural.components.jumps import SPREAD_SD
from shiftzoo.models.structural.jumps.shapes import GRADE_WEIGHTS, SLOPE, JumpForm


class DeclaredJumps(NamedTuple):
    signal: Tensor
    lasting: dict[str, Tensor]  # their part of the paths of those names
    spread: Tensor  # what the noise's sd is multiplied by


def declare_jumps(form: JumpForm, values: dict[str, Tensor], possible: Array) -> DeclaredJumps:
    """At each time that is ``possible``, a jump of some shape comes, or none.

    shape[t] ~ Categorical(from jump_rate),   grade[t] ~ Categorical(0.5, 0.3, 0.15, 0.05)
    size[t] ~ N(0, sd[grade[t], shape[t]]²)
    state[t] = T state[t-1] + size[t] direction[shape[t]]
    log sigma[t] = log sigma[t-1] + changed[t] N(0, 1.2²),   changed[t] ~ Bernoulli(the last jump_rate)
    """
    rates = values["jump_rate"]
    kinds = len(form.kinds) - form.has_spread
    left = [pt.exp(pt.log1p(-rates[:kind]).sum()) for kind in range(kinds + 1)]
    pairs = zip(form.kind_of[1:], form.shapes[1:], strict=True)
    of_shapes = [rates[kind] * left[kind] * shape.share for kind, shape in pairs]
    probabilities = pt.where(possible[:, None], pt.stack([left[-1], *of_shapes]), np.arange(len(form.shapes)) == 0)
    shape = pm.Categorical("jump_shape", probabilities, dims="time")
    grade = pm.Categorical("jump_grade", GRADE_WEIGHTS, dims="time")
    shocks = pm.Normal("jump_shocks", dims=("time", "jump_direction"))
    sds = pt.as_tensor(form.sds[:, :, None] * form.used)[grade, shape]
    size = pm.Deterministic("jump_size", sds * shocks, dims=("time", "jump_direction"))
    moves = (size[:, :, None] * pt.as_tensor(form.directions)[shape]).sum(axis=1)
    states = declare_recursion(moves[0], pt.as_tensor(form.transitions()), moves[1:])

    count = pt.neq(shape, 0).sum()
    spread = pt.ones(len(possible))
    if form.has_spread:
        changed = pm.Bernoulli("spread_changed", rates[-1] * possible, dims="time")
        spread = pt.exp((changed * SPREAD_SD * pm.Normal("spread_shocks", dims="time")).cumsum())
        pm.Deterministic("sigma", values["sigma_obs"] * spread, dims="time")
        count += changed.sum()
    pm.Deterministic("n_changes", count)
    lasting = {"level": pt.dot(states, form.level_weights), "slope": states[:, SLOPE]}
    return DeclaredJumps((states * form.total_loadings()).sum(axis=1), lasting, spread)
