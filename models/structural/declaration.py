"""A structural model in PyMC, assembled from its components' own lines. The states are non-centred."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from shiftzoo.models.core.model import Observed
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.structural.auxiliary import shock_variables
from shiftzoo.models.structural.components.base import Shocks, Tensor
from shiftzoo.models.structural.components.checking import check_declaration, is_built_in
from shiftzoo.models.structural.components.outliers import Outliers
from shiftzoo.models.structural.design import Design
from shiftzoo.models.structural.jumps.declaration import declare_jumps
from shiftzoo.models.structural.parts import with_spread


def structural(data: Observed, priors: dict[str, Prior], design: Design) -> None:
    """The components add up to a signal, about which the observations scatter.

    signal[t] = Σ loading[i, t] state[i, t] + Σ coefficient[j] regressor[j, t] + offset[t]
    y[t] ~ noise(signal[t])
    """
    assembly = design.assembly
    values = {name: prior.declare(name, design.variables.get(name) or None) for name, prior in priors.items()}
    states = declare_states(values, design)
    unknowns = pt.concatenate([pt.flatten(values[name]) for name in assembly.places])
    jumps = declare_jumps(design.jumps, values, design.can_jump) if design.jumps else None
    keep_variables(states, unknowns, design, jumps.lasting if jumps else {})
    signal = (states * assembly.loadings).sum(axis=1) + pt.dot(assembly.regressors, unknowns) + design.offset
    if jumps:
        signal += jumps.signal
        values = with_spread(values, jumps.spread[data.positions])
    observe(data, signal[data.positions], values, design)


def declare_states(values: dict[str, Tensor], design: Design) -> Tensor:
    """A row for each time."""
    assembly = design.assembly
    # By state and then by time, since PyTensor can vectorise an increment along the first axis alone.
    states = pt.zeros(assembly.loadings.T.shape)
    for own in assembly.placed.values():
        if own.blocks and not is_built_in(own.component):
            check_declaration(own.component, own.blocks, design.default_priors)
        if own.blocks:
            shocks = [pm.Normal(x.name, dims=tuple(x.coords)) if x else None for x in shock_variables(own, assembly)]
            places = np.concatenate(own.block_states)
            states = pt.inc_subtensor(states[places], own.component.declare(values, Shocks(*shocks)).T)
    return states.T


def keep_variables(states: Tensor, unknowns: Tensor, design: Design, added: dict[str, Tensor]) -> None:
    """``added`` has any other terms of the paths, by name."""
    columns: dict[str, list[Tensor]] = {}
    for path in design.paths:
        column = (states * path.states).sum(axis=1) + (path.unknowns * unknowns).sum(axis=1)
        columns.setdefault(path.name, []).append(column)
    for name, own in columns.items():
        dims = design.variables[name]
        pm.Deterministic(name, pt.stack(own, axis=1) if len(dims) > 1 else own[0] + added.get(name, 0), dims=dims)
    for name, places in design.last_states.items():
        dims = design.variables[name]
        pm.Deterministic(name, states[-1][places if dims else places[0]], dims=dims or None)


def observe(data: Observed, signal: Tensor, values: dict[str, Tensor], design: Design) -> None:
    per = design.data.per[data.positions]
    observed = {"observed": data.values.astype(np.int64) if design.noise.out_of else data.values, "dims": data.dims}
    family, arguments = design.noise.declare(signal, values, per, wild=False)
    outliers = next((component for component in design.components if isinstance(component, Outliers)), None)
    if outliers is None:
        family("y", **arguments, **observed)
    else:
        wild_family, wild_arguments = design.noise.declare(signal, values, per, wild=True)
        outliers.declare_mixture(values, family.dist(**arguments), wild_family.dist(**wild_arguments), **observed)
