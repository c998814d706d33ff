"""Whether the regimes are real. Any series can be cut into regimes, and most leave clean residuals when they are."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from shiftzoo.models.core import thresholds
from shiftzoo.models.core.counts import quantile_residuals
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.predictions import NORMAL as NORMAL_FREEDOM
from shiftzoo.models.core.residuals import Misfit
from shiftzoo.models.core.series import show
from shiftzoo.models.engines.hidden_markov.tabulated import stationary
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.regimes import states
from shiftzoo.models.regimes.arguments import scored_points
from shiftzoo.models.regimes.densities import forward_pass, without_gaps
from shiftzoo.models.regimes.form import NORMAL, NU, POISSON, STUDENT_T, unpack
from shiftzoo.models.regimes.layout import Layout, measure
from shiftzoo.models.regimes.likelihood import RegimeLikelihood, with_default_priors

# For the evidence by importance sampling, which need only be good to a few tenths.
_PROPOSALS = 2000
_PROPOSAL_FREEDOM = 5
# A rival's lag must leave it this share of the points, or the comparison would say little.
_SHARED_POINTS = 0.8

_NOT_RECURRING = "Use find_changes, or pass the differences if it is a level that grows or wanders."


class Rival(NamedTuple):
    """A story with no regimes, and its probability beside the model's when the two are equally likely beforehand."""

    story: str
    remedy: str
    probability: float


def advice_for(layout: Layout) -> dict[str, str]:
    """For each kind of misfit. None names an option that the model has already, or cannot take."""
    levels = f"Ask for more regimes if it returns to old levels. {_NOT_RECURRING}"
    variance = "Ask for more regimes, or for returns use StochasticVolatility or Garch."
    if not layout.switches("variance"):
        variance = 'Add "variance" to switching, with two regimes or more.'
    wild = 'Use noise="student-t", and mark any errors as missing.'
    if layout.noise != NORMAL:
        wild = "Mark any errors as missing, or ask for more regimes."
    advice = {
        "season": "Take the season out first, give it as factors, or use a trend model with season=PERIOD.",
        **dict.fromkeys(["trend", "another change"], levels),
        "mean": levels if layout.has_mean else 'Pass mean="constant".',
        "autocorrelation": f"Raise order, or ask for more regimes. {_NOT_RECURRING}",
        **dict.fromkeys(["changing variance", "volatility clustering"], variance),
        **dict.fromkeys(["heavy tails", "wild values", "brief regimes"], wild),
        "skew": 'Take logs if the values are positive, or let both "mean" and "variance" switch.',
        **dict.fromkeys(["rounding", "mostly zero"], 'Use noise="poisson" for counts, or sum over longer periods.'),
    }
    if layout.noise != POISSON:
        return advice
    spread = ["overdispersion", "heavy tails", "skew", "spread", "changing variance", "volatility clustering"]
    return advice | {
        **dict.fromkeys(spread, 'Ask for more regimes, or use RateShift or Structural with noise="negative-binomial".'),
        "autocorrelation": "Ask for more regimes, or use find_changes.",
        "underdispersion": 'Use noise="normal".',
    }


def predictive_scores(likelihood: RegimeLikelihood, theta: Array) -> Array:
    """Each point's place in its one-step prediction, as a standard normal."""
    y = likelihood.y
    form = likelihood.form
    weights, _, location, scale, _ = states.predict(theta, y, form)
    standardised = (y - location) / (np.sqrt(location) if form.noise == POISSON else scale[:, None])
    # Beyond the reach of probabilities, the distance from the nearest state's prediction stands in.
    nearest = np.take_along_axis(standardised, np.abs(np.nan_to_num(standardised)).argmin(axis=0)[None], 0)[0]
    if form.noise == POISSON:
        below, through = (np.sum(weights * each, axis=0) for each in states.count_probabilities(y, location))
        scores = quantile_residuals(below, through, nearest)
    else:
        nu = unpack(theta, form).table[NU, 0] if form.noise == STUDENT_T else NORMAL_FREEDOM
        below, above = (np.sum(weights * special.stdtr(nu, sign * standardised), axis=0) for sign in (1, -1))
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return np.where(form.scored, np.where(np.isfinite(scores), scores, nearest), np.nan)


def unused_regimes(probability: pd.DataFrame) -> list[int]:
    """Those that the data never single out, the faintest first."""
    peaks = probability.max().sort_values()
    return list(peaks.index[peaks < thresholds.REGIME_IN_USE])


def unused_misfit(probability: pd.DataFrame) -> Misfit:
    unused = unused_regimes(probability)
    peak = float(probability.max().min())
    if not unused:
        return Misfit("unused regime", peak)
    seen = (
        f"The data never use regime {unused[0]}, or cannot tell it from its neighbour: its probability is at most"
        f" {peak:.2f}. Ask for fewer, with regimes={probability.shape[1] - 1}."
    )
    return Misfit("unused regime", peak, seen=seen)


def brief_misfit(probability: pd.DataFrame) -> Misfit:
    sizes = probability.sum()
    brief = [k for k in sizes.index[sizes < thresholds.FEWEST_POINTS_IN_REGIME] if k not in unused_regimes(probability)]
    if not brief:
        return Misfit("brief regimes", float(sizes.min()))
    at = show(probability[brief[0]].idxmax())
    seen = f"Regime {brief[0]} holds only a point or two, as wild values would: at {at}."
    return Misfit("brief regimes", float(sizes.min()), seen=seen)


def persistence_misfit(likelihood: RegimeLikelihood, theta: Array) -> Misfit:
    """Sets the chain against one that draws each time's regime afresh, which is only a shape for the noise."""
    y = without_gaps(likelihood.y)
    form = likelihood.form
    values = unpack(theta, form)
    memoryless = values._replace(transition=np.tile(stationary(values.transition), (form.regimes, 1)))
    ours, theirs = (forward_pass(one, y, form).filtered.log_likelihood for one in (values, memoryless))
    remedy = 'regimes=1 with noise="student-t", on the logs if it is skewed'
    if form.noise == POISSON:
        remedy = 'Structural with noise="negative-binomial"'
    seen = (
        "The regimes do not last: a point's regime says nothing of the next one's, so they only describe the shape of"
        f" the noise. Use {remedy}."
    )
    gain = ours - theirs
    return Misfit("fleeting regimes", gain, seen=seen if gain < thresholds.LEAST_PERSISTENCE_GAIN else "")


def trading_misfit(paths: Array, probability: pd.DataFrame, order_by: str) -> Misfit:
    """Looks for label switching: neighbours that hardly differ in what orders them can trade places in some draws."""
    shares = []
    for k in range(probability.shape[1] - 1):
        lead = (probability[k + 1] - probability[k]).to_numpy()
        shares.append(np.mean((paths == k + 1) @ lead < (paths == k) @ lead))
    k = int(np.argmax(shares))
    seen = (
        f"Regimes {k} and {k + 1} have nearly the same {order_by}, and trade places in {shares[k]:.0%} of the draws, so"
        " their estimates are blended. Number them by something else with order_by=, or ask for fewer."
    )
    return Misfit("traded regimes", float(shares[k]), seen=seen if shares[k] > thresholds.MOST_TRADED_SHARE else "")


def rival_misfit(rival: Rival) -> Misfit:
    seen = (
        f"{rival.story} explains the series better than regimes do (probability {rival.probability:.2f}), so they may"
        f" mean nothing. {rival.remedy}"
    )
    return Misfit("no regimes", rival.probability, seen=seen if rival.probability > thresholds.CONVINCING_RIVAL else "")


def best_rival(likelihood: RegimeLikelihood, theta: Array) -> Rival | None:
    """By evidence, among models of one regime with default priors. ``theta`` has draws of the posterior.

    There is none if a prior is improper, or the draws are too few to fit a proposal to.
    """
    layout = likelihood.layout
    y = likelihood.y
    form = likelihood.form
    if not likelihood.space.proper.all() or len(np.unique(theta, axis=0)) < 3 * likelihood.space.size:
        return None
    plain = replace(layout, regimes=1, order_by=None)
    with_time = np.vstack([form.factors, np.linspace(-1, 1, len(y))])
    stories = [
        ("A single regime", "Use regimes=1.", plain, form.factors),
        ("A steady trend", _NOT_RECURRING, replace(plain, has_mean=True, factors=layout.factors + 1), with_time),
    ]
    if layout.noise == NORMAL:
        remedy = 'Use regimes=1 with noise="student-t".'
        stories.append(("Noise with heavy tails", remedy, replace(plain, noise=STUDENT_T), form.factors))
    scored = form.scored
    if layout.noise != POISSON and not layout.order and scored_points(y, 1).sum() > _SHARED_POINTS * scored.sum():
        scored = scored_points(y, 1)
        remedy = f"Pass order=1. {_NOT_RECURRING}"
        stories.append(("Noise that wanders", remedy, replace(plain, order=1), form.factors))
    evidences = [
        _laplace_evidence(with_default_priors(y, own, measure(y, factors, own), scored, factors))
        for _, _, own, factors in stories
    ]
    ours = RegimeLikelihood(likelihood.space.priors, y, layout, likelihood.scale, layout.form(scored, form.factors))
    best = int(np.argmax(evidences))
    return Rival(*stories[best][:2], float(special.expit(evidences[best] - _sampled_evidence(ours, theta))))


def _laplace_evidence(likelihood: RegimeLikelihood) -> float:
    """Laplace's approximation to the log evidence. With one regime, the posterior is close to normal."""
    return likelihood.modes[0].log_mass + likelihood.space.size / 2 * np.log(2 * np.pi)


def _sampled_evidence(likelihood: RegimeLikelihood, theta: Array) -> float:
    """The log evidence by importance sampling, from a Student-t that is fitted to the draws ``theta``."""
    z = likelihood.space.unconstrain(theta)
    centre = z.mean(axis=0)
    sds = z.std(axis=0)
    # On the scale of the sds, so that a sharp parameter beside a vague one does not make the matrix look singular.
    proposal = stats.multivariate_t(shape=np.corrcoef(z.T) + 1e-6 * np.eye(len(sds)), df=_PROPOSAL_FREEDOM)
    proposed = proposal.rvs(_PROPOSALS, np.random.default_rng(0))
    terms = likelihood.space.evaluate(centre + sds * proposed)
    log_weights = likelihood.log_likelihood(terms.theta) + terms.log_prior.sum(axis=1) - proposal.logpdf(proposed)
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    return float(special.logsumexp(log_weights) - np.log(_PROPOSALS) + np.log(sds).sum())
