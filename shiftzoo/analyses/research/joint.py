"""``geweke_joint``: many chains of Geweke's joint-distribution test, and their verdict."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shiftzoo.inference.backends import BACKENDS, backends_for, check_options, find_backend
from shiftzoo.inference.diagnostics.joint import UNUSABLE, Simulators, compare_moments, prior_ranks
from shiftzoo.inference.diagnostics.quantities import OwnQuantities, checked_quantities
from shiftzoo.inference.fitting import as_fittable, make_job, single_threaded_blas
from shiftzoo.models.core.errors import InputError, number_between, whole_number
from shiftzoo.models.core.model import Model

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

    from shiftzoo.inference.backends.step_method import RandomScanGibbs

# Enough for the mean of the chains' means to be normal far into its tails.
_CHAINS = 100
_MOST_PROBLEMS = 5
# If the model refuses more than this share of its own simulations, the sweep has hardly been tried.
_MOST_UNUSABLE = 0.25


@dataclass(frozen=True)
class JointTest:
    """``table`` has a row for each moment, worst first. ``p_value`` allows for them all."""

    p_value: float
    problems: list[str]
    table: pd.DataFrame = field(repr=False)
    # Of each quantity under the two simulators, from 0 to 1.
    prior_ranks: pd.DataFrame = field(repr=False)
    sweep_ranks: pd.DataFrame = field(repr=False)
    false_alarm: float = field(repr=False)

    @property
    def ok(self) -> bool:
        return not self.problems

    def plot(self) -> Figure:
        """The moments that differ most between the two simulators, in a band that a right sweep stays within."""
        from shiftzoo.reports.research_plots import plot_moments

        return plot_moments(self.table, self.false_alarm)

    def __str__(self) -> str:
        tested = f"{len(self.table)} moments over {len(self.sweep_ranks):,} steps"
        if self.ok:
            return f"The sweep keeps the joint distribution: no sign of error in {tested} (p = {self.p_value:.2g})."
        return "\n".join([f"The sweep fails the joint test, on {tested}.", *(f"- {text}" for text in self.problems)])

    __repr__ = __str__


def geweke_joint(
    model: Model | pm.Model,
    backend: str | RandomScanGibbs = "gibbs",
    *,
    steps: int = 2000,
    sweeps: int = 3,
    tune: int = 5,
    quantities: OwnQuantities | None = None,
    false_alarm: float = 0.005,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **options: object,
) -> JointTest:
    """Geweke's joint-distribution test of a sampler's sweep.

    Variables and data are drawn in two ways: from the prior, and by alternating the sweep with new data. If the sweep
    is right, the two agree. No chain has to converge, and no exact answer is needed.

    Parameters
    ----------
    model : Model or pymc.Model
        A model built on its data, which only lend their shape. Short series and informative priors test best.
    backend : str or RandomScanGibbs, default "gibbs"
        "gibbs" or "particle-gibbs"; or a step method, whose ``conditionals`` are then tested.
    steps : int, default 2000
        Data sets in all, shared among 100 independent chains. At least 100.
    sweeps : int, default 3
        On each data set.
    tune : int, default 5
        Sweeps from which the sampler may learn about each data set, before it is moved to the state.
    quantities : dict, optional
        More to compare, by label. Each is a function of one value of every variable and of the data, by name.
    false_alarm : float, default 0.005
        The most probability with which a right sweep fails.
    seed : int, optional
        Makes the result repeatable.
    executor : concurrent.futures.Executor, optional
        Where the work runs. It changes no result.
    progress : bool, default True
        Show a progress bar on a terminal.
    **options
        Options of the backend: ``particles``, or for a ``pm.Model`` the ``conditionals`` of `RandomScanGibbs`.

    Returns
    -------
    JointTest
        With ``ok``, ``p_value``, ``problems``, ``table`` and ``plot()``.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> from shiftzoo import extend
    >>> priors = dict.fromkeys(["rate_before", "rate_after"], extend.gamma(8, 2))
    >>> sz.geweke_joint(sz.PoissonSwitchpoint(np.ones(20), priors=priors), steps=300, seed=1).ok
    True
    """
    model = as_fittable(model)
    job = make_job(1, 1, None, seed, 1, progress)
    if not isinstance(backend, str) and hasattr(backend, "conditionals"):
        options["conditionals"] = backend.conditionals
        backend = "gibbs"
    start_chain = find_backend(backend, model).start_chain
    if start_chain is None:
        sweeping = [name for name in backends_for(model) if BACKENDS[name].start_chain]
        others = f"; these have one: {', '.join(sweeping)}" if sweeping else ""
        raise InputError(f"the {backend} backend has no sweep to test, so use calibrate{others}")
    check_options(backend, start_chain, options)
    number_between("false_alarm", false_alarm, 0, 1)
    simulators = Simulators(
        model,
        partial(start_chain, **options),
        -(-whole_number("steps", steps, _CHAINS) // _CHAINS),
        whole_number("sweeps", sweeps),
        whole_number("tune", tune, 0),
        checked_quantities(quantities),
    )
    from_prior = []
    from_sweeps = []
    seeds = np.random.SeedSequence(job.seed).generate_state(_CHAINS).tolist()
    with single_threaded_blas(), job.bar("Testing", _CHAINS) as advance:
        for first, second in (executor.map if executor else map)(simulators, seeds):
            from_prior += first
            from_sweeps += second
            advance(1)
    return _judge(pd.DataFrame(from_prior), pd.DataFrame(from_sweeps), false_alarm, job.generators(1)[0])


def _judge(prior: pd.DataFrame, swept: pd.DataFrame, false_alarm: float, rng: np.random.Generator) -> JointTest:
    unusable = swept.pop(UNUSABLE).mean()
    ranks = prior_ranks(prior.drop(columns=UNUSABLE), swept, rng)
    table = compare_moments(*ranks, _CHAINS).sort_values("z", key=abs, ascending=False)
    failed = table[table["p_value"] < false_alarm]
    problems = [
        f"The {moment} is too {'high' if z > 0 else 'low'} (z = {z:.1f})."
        for moment, z in failed["z"].head(_MOST_PROBLEMS).items()
    ]
    if len(failed) > _MOST_PROBLEMS:
        problems.append(f"{len(failed) - _MOST_PROBLEMS} more moments differ; see the table.")
    if unusable > _MOST_UNUSABLE:
        problems.append(
            f"{unusable:.0%} of the simulated series could not be used. Pass informative priors to the model."
        )
    return JointTest(float(table["p_value"].min()), problems, table, *ranks, false_alarm)
