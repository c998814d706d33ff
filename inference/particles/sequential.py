"""One pass through the data with one cloud (bootstrap or Liu-West) or two (dual)."""

from typing import NamedTuple

import numpy as np

from shiftzoo.inference.job import Tick
from shiftzoo.inference.particles import loops
from shiftzoo.inference.particles.cloud import Cloud
from shiftzoo.models.core.capabilities import Dynamics
from shiftzoo.models.engines.numerics import Array, Draws, Generator, in_blocks
from shiftzoo.models.engines.resampling import systematic_resample

# Of Liu and West's kernel: the sd of the jitter, as a share of the cloud's own.
BANDWIDTH = 0.15
# The particles times the size of the state times the steps in one compiled call, which Ctrl-C cannot interrupt.
BATCH_WORK = 4_000_000
NO_LINEAGE = (np.empty((0, 0)), np.empty((0, 0), np.uint32))


class Pass(NamedTuple):
    """One independent run: draws of the parameters (n, d), a record of each step, and the latents if it drew them."""

    z: Array
    records: Array
    latents: Draws


def setting_for(dynamics: Dynamics, bandwidth: float = BANDWIDTH) -> loops.Setting:
    return loops.Setting(dynamics.constants, dynamics.space.rows, dynamics.noise_size, float(bandwidth))


def default_particles(dynamics: Dynamics) -> int:
    return 10_000 if dynamics.state_size < 5 else 1000


def new_seed(rng: Generator) -> int:
    return int(rng.integers(2**63))


def prior_cloud(dynamics: Dynamics, count: int, rng: Generator) -> Cloud:
    z = dynamics.space.draw(count, rng)
    theta = dynamics.space.constrain(z).T.copy()
    return Cloud(np.ascontiguousarray(dynamics.start(theta, rng)), theta, z.T.copy(), np.full(count, -np.log(count)))


def bootstrap(dynamics: Dynamics, theta: Array, count: int, rng: Generator) -> Array:
    """The records of a filter with known parameters."""
    column = np.array(theta, dtype=float).reshape(-1, 1)
    states = np.ascontiguousarray(dynamics.start(np.repeat(column, count, axis=1), rng))
    cloud = Cloud(states, column, np.empty((0, 0)), np.full(count, -np.log(count)))
    records = np.empty((len(dynamics.rows), loops.PARAMETERS))
    step = loops.pointer(dynamics.step)
    loops.filter_cloud(step, cloud, setting_for(dynamics), dynamics.rows, new_seed(rng), 0, records, *NO_LINEAGE)
    return records


def learn(dynamics: Dynamics, dual: bool, count: int, bandwidth: float, draws: int, rng: Generator, tick: Tick) -> Pass:
    length = len(dynamics.rows)
    step = loops.pointer(dynamics.step)
    setting = setting_for(dynamics, bandwidth)
    seed = new_seed(rng)
    parameters = prior_cloud(dynamics, count, rng)
    cloud = parameters
    if dual:
        cloud = Cloud(
            parameters.states.copy(), parameters.theta[:, :1].copy(), np.empty((0, 0)), parameters.log_weights.copy()
        )
    records = np.empty((length, loops.PARAMETERS + 2 * dynamics.space.size))
    values, parents = NO_LINEAGE
    if dynamics.complete:
        values = np.empty((length, count))
        parents = np.empty((length, count), np.uint32)
    for block in in_blocks(length, max(BATCH_WORK // (count * dynamics.state_size), 1)):
        rest = (setting, dynamics.rows[block], seed, block.start, records[block], values[block], parents[block])
        if dual:
            loops.filter_dual(step, cloud, parameters, *rest)
        else:
            loops.filter_cloud(step, cloud, *rest)
        tick((block.stop - block.start) / length)
    chosen = systematic_resample(parameters.log_weights, draws, rng)
    z = parameters.z.T[chosen]
    if not dynamics.complete:
        return Pass(z, records, {})
    if dual:
        chosen = systematic_resample(cloud.log_weights, draws, rng)
    paths = _trace_back(values, parents, chosen)
    return Pass(z, records, dynamics.complete(dynamics.space.constrain(z), paths, cloud.states.T[chosen], rng))


def _trace_back(values: Array, parents: Array, survivors: Array) -> Array:
    """The path of each of the last particles, through its ancestors."""
    paths = np.empty((len(survivors), len(values)))
    for t in reversed(range(len(values))):
        survivors = parents[t, survivors]
        paths[:, t] = values[t, survivors]
    return paths
