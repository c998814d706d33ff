"""Geweke's joint-distribution test: a right sweep, alternated with new data, leaves the prior as it is.

The successive-conditional simulator runs as many short chains, each begun at a draw from the prior. Their means are
then independent, so the standard errors hold however slowly the sampler mixes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from shiftzoo.inference.diagnostics.quantities import OwnQuantities, marginal_quantities, own_quantities, pairs_among
from shiftzoo.models.core.capabilities import Chain, Resumable
from shiftzoo.models.core.errors import InputError, quietly
from shiftzoo.models.core.lazy import stats
from shiftzoo.models.core.model import Model
from shiftzoo.models.engines.numerics import Array, Draws, Generator

Row = dict[str, float]

# Marks a step whose data the model refused.
UNUSABLE = "unusable data"
# Values this close, in proportion, are ties that only rounding has parted.
_DIGITS = 10


@dataclass(frozen=True)
class Simulators:
    """The two ways to draw variables and data together. Each gives ``steps`` rows of quantities."""

    model: Model
    start_chain: Callable[[Model, Generator], Chain]
    steps: int
    sweeps: int
    tune: int
    quantities: OwnQuantities

    def __call__(self, seed: int) -> tuple[list[Row], list[Row]]:
        rng = np.random.default_rng(seed)
        with quietly(), np.errstate(all="ignore"):
            return self.marginal_conditional(rng), self.successive_conditional(rng)

    def marginal_conditional(self, rng: Generator) -> list[Row]:
        return [self._row(self._completed({}, rng)) for _ in range(self.steps)]

    def successive_conditional(self, rng: Generator) -> list[Row]:
        """The latents are drawn afresh with the data, since in some models they depend on earlier observations."""
        rows = []
        parameters = Draws()
        for _ in range(self.steps):
            state = self._completed(parameters, rng)
            state |= self._swept(state, rng)
            rows.append(self._row(state))
            parameters = {name: state[name] for name in self.model.parameter_names}
        return rows

    def _completed(self, parameters: Draws, rng: Generator) -> Draws:
        state = self.model.draw_prior(rng)
        # A prior may be that of every segment's value, and go by the name of their path.
        state |= {name: value for name, value in parameters.items() if np.shape(value) == np.shape(state[name])}
        return state | self.model.simulate(state, rng)

    def _swept(self, state: Draws, rng: Generator) -> Draws:
        try:
            if not np.isfinite(self.model.simulated_values(state)).all():
                return {UNUSABLE: np.array(True)}
            twin = self.model.on_simulated(state)
        except InputError:
            # Standing still on such data leaves the joint distribution as it is, too.
            return {UNUSABLE: np.array(True)}
        chain = self.start_chain(twin, rng.spawn(1)[0])
        if not isinstance(chain, Resumable):
            raise InputError(f"the chain of {type(self.model).__name__} needs a method resume(state) for this test")
        # What it learns depends on the data alone, and never on the state.
        if self.tune:
            chain.advance(self.tune, tuning=True)
        chain.resume(state)
        return {name: values[-1] for name, values in chain.advance(self.sweeps, tuning=False).items()}

    def _row(self, state: Draws) -> Row:
        one = {name: np.asarray(state[name])[None] for name in self.model.variables}
        parameters, of_paths = marginal_quantities(self.model, one)
        y = self.model.simulated_values(state)
        of_data = {"mean of the data": y.mean(), "sd of the data": y.std(), "mean step of the data": _mean_step(y)}
        misfits = {}
        for name, dims in self.model.variables.items():
            if dims == ("time",) and self.model.scored.ndim == 1:
                path = np.asarray(state[name], float)[self.model.scored]
                misfits[f"distance of {name} from the data"] = np.abs(y - path).mean()
                misfits[f"covariance of {name} with the data's size"] = np.mean(np.abs(y) * (path - path.mean()))
        own = own_quantities(self.quantities, self.model, one, state)
        row = own | parameters | of_data | of_paths | misfits
        return {label: float(np.ravel(value)[0]) for label, value in row.items()} | {UNUSABLE: float(UNUSABLE in state)}


def _mean_step(values: Array) -> float:
    return float(np.abs(np.diff(values)).mean()) if len(values) > 1 else 0.0


def prior_ranks(prior: pd.DataFrame, swept: pd.DataFrame, rng: Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each value's place, from 0 to 1, among both simulators' values. Ties are broken at random."""
    both = pd.concat([prior, swept], ignore_index=True)
    mantissas, exponents = np.frexp(both.to_numpy())
    both[:] = np.ldexp(mantissas.round(_DIGITS), exponents)
    both = both.loc[:, both.nunique(dropna=False) > 1]
    ranks = (both.sample(frac=1, random_state=rng).rank(method="first", na_option="top").sort_index() - 0.5) / len(both)
    return ranks.iloc[: len(prior)], ranks.iloc[len(prior) :].reset_index(drop=True)


def compare_moments(prior: pd.DataFrame, swept: pd.DataFrame, chains: int) -> pd.DataFrame:
    """Of ranks, which are bounded: each quantity's centre and spread, and the products of pairs.

    Each frame holds its chains one after another.
    """
    first, second = (
        _moments(ranks).groupby(np.arange(len(ranks)) * chains // len(ranks)).mean() for ranks in (prior, swept)
    )
    test = stats.ttest_ind(second, first, equal_var=False)
    columns = {"prior": first.mean(), "sweeps": second.mean(), "z": test.statistic}
    return pd.DataFrame(columns | {"p_value": np.minimum(test.pvalue * first.shape[1], 1.0)})


def _moments(ranks: pd.DataFrame) -> pd.DataFrame:
    scores = (ranks - 0.5) * np.sqrt(12)
    moments = {f"centre of {label}": values for label, values in scores.items()}
    moments |= {f"spread of {label}": values.abs() for label, values in scores.items()}
    pairs = pairs_among(list(scores))
    moments |= {f"product of {a} and {b}": scores[a] * scores[b] for a, b in pairs}
    # A pair that should move closely together shows a loosening far better in its gap than in its product.
    moments |= {f"gap between {a} and {b}": (scores[a] - scores[b]).abs() for a, b in pairs}
    moments |= {f"gap between {a} and minus {b}": (scores[a] + scores[b]).abs() for a, b in pairs}
    return pd.DataFrame(moments)
