"""Particle Gibbs for the t-process: conditional SMC for the path, and centred and non-centred moves interwoven.

    v[t] = f(v[t-1], x[t-1]) + N(0, sigma²),   and the return x[t] has variance exp(v[t])

``f`` is a line plus ``SIZE`` basis functions, whose ``weights`` have a Student-t prior.
"""

import numpy as np

from shiftzoo.models.core.priors import ParameterSpace
from shiftzoo.models.engines import conditional_smc
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.volatility import noise
from shiftzoo.models.volatility.basis import SIZE
from shiftzoo.models.volatility.t_process_centred import update_parameters, update_tails
from shiftzoo.models.volatility.t_process_joint import guide_path
from shiftzoo.models.volatility.t_process_non_centred import adapt_guide, update_function, update_sigma
from shiftzoo.models.volatility.t_process_state import NU, Problem, State, step, transition_at, value_of

# Scans for each draw. Tuning takes the fewest, and asks for more where the draws are autocorrelated.
_FEWEST_SCANS = 4
_MOST_SCANS = 14
# The lag at which tuning measures that autocorrelation.
_LAG = 4
# The log autocorrelation that is aimed at between successive draws: about a half.
_LOG_CORRELATION = -0.7
# Where tuning starts `State.tuned`: no scans, a short leapfrog step, and the usual derivatives of a and b.
_FIRST_TUNED = (0, -1.5, 0.2, 0.25)


class ProcessChain:
    def __init__(
        self,
        space: ParameterSpace,
        data: Array,
        scale: float,
        fixed_nu: float,
        start: Array,
        particles: int,
        rng: Generator,
    ) -> None:
        y, lagged = (data / scale).T.copy()
        self._space = space
        self._level = 2 * np.log(scale)
        self._particles = particles
        self._rng = rng
        self._problem = Problem(np.r_[np.nan, y * y], lagged, space.rows, fixed_nu)
        v = np.r_[0.0, guide_path(y).clip(-8, 8)] + 0.2 * rng.standard_normal(len(y) + 1)
        z = np.clip(space.unconstrain(start[None])[0], -8, 8)
        # Rough values for the rows of `State.guide`, the normal approximation to the path that tuning improves.
        guide = np.array([v, 0.4 * v, *np.outer([0.4, 1.0, 0.9], np.ones(len(v)))])
        self._state = State(z, np.zeros(SIZE), v, np.zeros(1), np.array(_FIRST_TUNED), guide)
        self._history: list[Array] = []

    def resume(self, state: Draws) -> None:
        self._state.z[:] = self._space.unconstrain(self._space.join(state))[0]
        self._state.weights[:] = state["basis_weights"]
        self._state.v[:] = np.r_[state["earlier_log_variance"], state["log_variance"]] - self._level
        self._state.log_scale[:] = np.log(state["process_scale"])

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        state = self._state
        draws = []
        scans = _FEWEST_SCANS if tuning else self._scans_needed()
        for _ in range(sweeps):
            _sweep(state, self._problem, self._particles, scans, tuning, self._rng)
            draws.append((state.z.copy(), state.v[1:] + self._level, state.weights.copy()))
        z, paths, weights = map(np.array, zip(*draws, strict=True))
        if tuning:
            # One weight stands for them all, since they move together.
            self._history.append(np.column_stack([z, weights[:, :1]]))
        return self._space.split(self._space.constrain(z)) | {"log_variance": paths, "basis_weights": weights}

    def _scans_needed(self) -> int:
        """Enough for about one effective draw in three, were the slowest parameter an autoregression."""
        z = np.vstack([np.empty((0, self._space.size + 1)), *self._history])
        z = z[len(z) // 5 :]
        if len(z) < 50:
            return _FEWEST_SCANS
        z -= z.mean(axis=0)
        correlation = np.max((z[_LAG:] * z[:-_LAG]).sum(axis=0) / ((z * z).sum(axis=0) + 1e-300)).clip(0.01, 0.99)
        return int(np.clip(_LOG_CORRELATION * _LAG * _FEWEST_SCANS / np.log(correlation), _FEWEST_SCANS, _MOST_SCANS))


@kernel
def _sweep(state: State, problem: Problem, particles: int, scans: int, tuning: bool, rng: Generator) -> None:
    for _ in range(scans):
        return_features = update_parameters(state, problem, rng)
        nu = value_of(state.z, NU, problem)
        update_function(state, problem, return_features, tuning, rng)
        f = transition_at(state.z, state.weights, problem, return_features)
        standard_normal_start = (0.0, 1.0)
        observations = (problem.squares, nu)
        conditional_smc.update_path(
            state.v, standard_normal_start, step, f, noise.log_kernels, observations, particles, rng
        )
        update_sigma(state, problem, f, rng)
        if tuning:
            adapt_guide(state, problem, f, nu)
        # This draws the process's amplitude gamma too, so it also runs for a fixed nu, unless the noise is normal.
        if nu < noise.NORMAL_BEYOND or problem.fixed_nu == noise.ESTIMATED:
            update_tails(state, problem, rng)
