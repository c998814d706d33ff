"""The optional ArviZ groups of a fit."""

import numpy as np

from shiftzoo.inference.checks.priors import log_prior_group
from shiftzoo.inference.job import Job
from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core.capabilities import LeavesOneOut
from shiftzoo.models.core.errors import DataWarning, InputError, check_numbers, one_of, warn
from shiftzoo.models.core.lazy import xr
from shiftzoo.models.core.priors.improper import describe_improper, improper_names
from shiftzoo.models.engines.numerics import Array, in_blocks
from shiftzoo.models.engines.numerics.cores import available_cores

_GROUPS = ("log_likelihood", "posterior_predictive", "prior", "log_prior")
_PRIOR_DRAWS = 500
# Draws in one piece of work, which must be soon done so that Ctrl-C is heard.
_DRAWS_PER_BLOCK = 200


def make_groups(fit: Posterior, names: tuple[str, ...], seed: int) -> "dict[str, xr.Dataset]":
    for name in names:
        one_of("a group", name, _GROUPS)
    model = fit.model
    groups = {}
    wanted = names or _GROUPS
    sizes = fit.idata.posterior.sizes
    job = Job(sizes["draw"], sizes["chain"], None, seed, available_cores(), True)
    check_numbers(job.chains * job.draws, model.y.size, "fit again with fewer draws")
    predictive_rng, prior_rng = job.generators(2)

    def by_time(values: Array, chains: int, kept: Array | slice = slice(None)) -> "xr.Dataset":
        values = values.reshape(chains, -1, *values.shape[1:])[:, :, kept]
        coords = {"chain": np.arange(chains), "draw": np.arange(values.shape[1]), "time": model.coords["time"][kept]}
        if values.ndim > 3:
            coords["series"] = model.coords["series"]
        return xr.Dataset({"y": (tuple(coords), values)}, coords)

    if "posterior_predictive" in wanted:
        groups["posterior_predictive"] = by_time(fit.findings.replicate(predictive_rng), job.chains)
    if "log_likelihood" in wanted:
        if isinstance(model, LeavesOneOut) and not model.obstacle(LeavesOneOut):
            draws = fit.findings.draws
            parts = [
                {name: values[block] for name, values in draws.items()}
                for block in in_blocks(job.chains * job.draws, _DRAWS_PER_BLOCK)
            ]
            terms = np.vstack(job.each(model.leave_one_out, parts, "Leaving out"))
            groups["log_likelihood"] = by_time(terms, job.chains, model.scored)
        else:
            message = f"{type(model).__name__} cannot give true leave-one-out terms. Use sz.compare_models."
            if names:
                raise InputError(message)
            warn(message, DataWarning)
    if "log_prior" in wanted:
        groups["log_prior"] = log_prior_group(fit)
    improper = describe_improper(improper_names(model.priors), "nothing can be drawn from it")
    if "prior" in wanted and improper and not names:
        warn(f"The prior groups are left out, since {improper}.", DataWarning)
    elif "prior" in wanted:
        made = []
        for _ in range(_PRIOR_DRAWS):
            parameters = model.draw_prior(prior_rng)
            made.append(parameters | model.simulate(parameters, prior_rng))
        series = by_time(np.array([draw["y"] for draw in made]), 1)
        groups["prior_predictive"] = series
        variables = {
            name: (("chain", "draw", *dims), np.array([[draw[name] for draw in made]]))
            for name, dims in model.variables.items()
        }
        coords = {dim: fit.idata.posterior.indexes[dim] for dims in model.variables.values() for dim in dims}
        groups["prior"] = xr.Dataset(variables, coords | {"chain": series["chain"], "draw": series["draw"]})
    return groups
