"""Bridge sampling: the evidence from any sampler's draws, with Frühwirth-Schnatter's error."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import logsumexp

from shiftzoo.inference.backends import BACKENDS
from shiftzoo.inference.comparison.outside import OutsideDraws, read_outside
from shiftzoo.inference.diagnostics.table import FEWEST_DRAWS, effective_size
from shiftzoo.inference.fitting import as_fittable, make_job, single_threaded_blas
from shiftzoo.inference.posterior import Posterior
from shiftzoo.models.core.capabilities import Differentiable, Marginal
from shiftzoo.models.core.errors import InputError, ReliabilityWarning, warn
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.target import target_of
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.foreign.model import PyMCModel

if TYPE_CHECKING:
    import pymc as pm

# The formula for the error is a first-order one, and is itself rough beyond this.
_LARGEST_ERROR = 0.2
_FEWEST_PROPOSALS = 2000
_MOST_ITERATIONS = 1000


@dataclass(frozen=True)
class BridgeEvidence:
    """``error`` is the standard error of ``log_evidence``, and ``problems`` are reasons to distrust both."""

    log_evidence: float
    error: float
    problems: list[str]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        return " ".join([f"The log evidence is {self.log_evidence:.3f} ± {self.error:.3f}.", *self.problems])

    __repr__ = __str__


def bridge_evidence(
    fit: OutsideDraws, model: "Model | pm.Model | None" = None, *, seed: int | None = None, progress: bool = True
) -> BridgeEvidence:
    """The log of the marginal likelihood, by bridge sampling. An unreliable one raises a `ReliabilityWarning`.

    Parameters
    ----------
    fit : Fit, ArviZ container, path or list of paths
        Of a model with a likelihood, or of a ``pm.Model`` whose free variables are continuous. Or draws from
        elsewhere: ArviZ's, a NetCDF file, or CmdStan's CSV files.
    model : pymc.Model or Model, optional
        What draws from elsewhere are of.
    seed : int, optional
        By default the fit's own.
    progress : bool, default True
        Show a progress bar on a terminal.

    Returns
    -------
    BridgeEvidence
        With ``log_evidence``, its standard ``error``, ``ok`` and ``problems``.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> fit = sz.fit(sz.PoissonSwitchpoint(coal_disasters()), "gibbs", seed=1)
    >>> round(sz.bridge_evidence(fit).log_evidence, 1)
    -183.9
    """
    if model is not None:
        model = as_fittable(model)
        fit = read_outside(fit, model, "outside", "the draws")
    elif isinstance(fit, Posterior):
        model = fit.model
    else:
        raise InputError(f"bridge_evidence needs the result of sz.fit, or draws and their model=, not {fit!r:.60}")
    if obstacle := model.evidence_obstacle():
        raise InputError(f"there is no evidence, since {obstacle}")
    foreign = isinstance(model, PyMCModel)
    if not (foreign or isinstance(model, Marginal)):
        raise InputError(f"{type(model).__name__} has no likelihood with its latents integrated out, so no bridge")
    if obstacle := model.obstacle(Differentiable if foreign else Marginal):
        raise InputError(f"bridge sampling cannot be used: {obstacle}")
    problems = model.evidence_doubts() if isinstance(model, PyMCModel) else []
    target = target_of(model)
    chains, draws = next(iter(fit.run.draws.values())).shape[:2]
    pooled = fit.findings.draws
    if draws < 2 * FEWEST_DRAWS or chains * draws < 8 * target.space.size:
        raise InputError(f"{chains * draws:,} draws are too few for {target.space.size} parameters; fit with more")
    if isinstance(model, PyMCModel):
        z = model.compiled.points_of(pooled)
    else:
        z = target.space.unconstrain(target.space.join(pooled))
    z = z.reshape(chains, draws, -1)
    job = make_job(1, 1, None, fit.provenance["seed"] + 1 if seed is None else seed, None, progress)
    # A proposal fitted to the draws that it is compared with would bias the estimate.
    learnt = z[:, : draws // 2].reshape(-1, z.shape[2])
    kept = z[:, draws // 2 :].reshape(-1, z.shape[2])
    centre = learnt.mean(axis=0)
    spread = learnt.std(axis=0)
    if not spread.all():
        raise InputError("a parameter never moved in this fit; use another backend")
    with single_threaded_blas():
        proposal = stats.multivariate_normal(cov=np.atleast_2d(np.corrcoef(learnt.T)) + 1e-9 * np.eye(len(centre)))
        fresh = proposal.rvs(max(len(kept), _FEWEST_PROPOSALS), job.generators(1)[0]).reshape(-1, len(centre))
        of_draws, of_proposals = (
            target.log_density(centre + spread * x, job) - proposal.logpdf(x) + np.log(spread).sum()
            for x in ((kept - centre) / spread, fresh)
        )
    # Only half of the draws were kept.
    most_effective = min(fit.run.ess_limits.values(), default=np.inf) / 2
    value, error = _bridge(of_draws.reshape(chains, -1), of_proposals, most_effective)
    if not fit.diagnose().ok or (fit.backend in BACKENDS and BACKENDS[fit.backend].approximate):
        problems.append(
            f"The draws by {fit.backend} may not be from the posterior. Fit with another backend, or longer."
        )
    if not error <= _LARGEST_ERROR:
        problems.append(
            "The posterior is too far from normal for this many draws, so the error is rough too. Ask for more."
        )
    if problems:
        warn(f"Do not trust this evidence. {' '.join(problems)}", ReliabilityWarning)
    return BridgeEvidence(value, error, problems)


def _bridge(of_draws: Array, of_proposals: Array, most_effective: float) -> tuple[float, float]:
    """Meng and Wong's iteration, on the log of the posterior over the proposal. ``of_draws`` is (chain, draw)."""
    size = effective_size(np.nan_to_num(of_draws, neginf=-1e100), "bulk", most_effective)
    log_shares = np.log(np.array([size, len(of_proposals)]) / (size + len(of_proposals)))
    value = np.median(of_draws)
    for _ in range(_MOST_ITERATIONS):
        numerator = of_proposals - np.logaddexp(log_shares[0] + of_proposals, log_shares[1] + value)
        denominator = -np.logaddexp(log_shares[0] + of_draws, log_shares[1] + value)
        last = value
        value = logsumexp(numerator, b=1 / numerator.size) - logsumexp(denominator, b=1 / denominator.size)
        if not abs(value - last) > 1e-8:
            break
    else:
        return float(value), np.inf
    numerator = np.exp(numerator - numerator.max())
    denominator = np.exp(denominator - denominator.max())
    variance = numerator.var() / numerator.mean() ** 2 / numerator.size
    variance += denominator.var() / denominator.mean() ** 2 / effective_size(denominator, "mean", most_effective)
    return float(value), float(np.sqrt(variance))
