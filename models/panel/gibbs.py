"""The Gibbs sampler of a panel. Its cost is linear in the series and in the times.

Given the common paths the series are independent, and each one's sds, coefficients and jumps are drawn with its own
level integrated out. The levels are then drawn only to update the common paths, and are dropped.
"""

import math

import numpy as np

from shiftzoo.models.core.priors import Prior, families
from shiftzoo.models.engines.numerics import Array, Draws, Generator, kernel
from shiftzoo.models.engines.numerics.keyed_random import new_keys, normal_rows
from shiftzoo.models.engines.numerics.sampling import slice_sample
from shiftzoo.models.panel import collapsed, dates, levels, ridges
from shiftzoo.models.panel.form import TIED_DRIFT, Form, whole_sds
from shiftzoo.models.panel.sds import SdSampler

# The bounds of a window's length, in points.
_WINDOWS = (2, 400)
# The first sweeps keep the wandering as small as it starts, so that plain jumps are found before it can absorb them.
_OPENING_SWEEPS = 10
# In each sweep so many series, picked at random, also move with the common paths integrated out.
_COLLAPSED_SERIES = 4
_SDS = ("sigma_obs", "sigma_level")
_HYPERPARAMETERS = ("beta_mean", "beta_sd", "trend_strength", "noise_strength")
_POOLING_WIDTH = 2.0
_MOST_WIDENINGS = 10


class PanelChain:
    def __init__(self, form: Form, priors: dict[str, Prior], start: Draws, rng: Generator) -> None:
        self._form = form
        self._priors = priors
        self._rows = {name: prior.rows for name, prior in priors.items()}
        self._places = form.places
        self._rng = rng
        self._names = list(start)
        self._sds = SdSampler(np.vstack([self._rows[name] for name in _SDS]), len(form.values), rng)
        self._sweeps = 0 if form.has_jumps else _OPENING_SWEEPS
        self._state = start
        self._no_jumps = np.zeros(form.values.shape)

    def resume(self, state: Draws) -> None:
        self._state = {name: np.array(state[name]) for name in self._names}
        self._sweeps = _OPENING_SWEEPS

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        kept = []
        for _ in range(sweeps):
            self._sweep(tuning)
            if not tuning:
                kept.append({name: np.array(value) for name, value in self._state.items()})
        return {name: np.array([draw[name] for draw in kept]) for name in self._names} if kept else {}

    def _sweep(self, tuning: bool) -> None:
        form = self._form
        state = self._state
        ridges.rotate_trends(state, self._rng)
        regressors = form.regressors(state)
        if self._sweeps >= _OPENING_SWEEPS:
            self._draw_sds(regressors, tuning)
            if form.has_jumps and self._priors["sigma_level"].proper:
                self._trade_jump_and_wandering(regressors)
        self._draw_coefficients(regressors)
        own = form.own_part(state)
        if form.has_jumps:
            self._draw_jumps(own)
        self._draw_common_paths(own)
        self._move_along_ridges()
        state |= form.anchored(state)
        if form.common_noises:
            state |= whole_sds(state)
        self._sweeps += 1

    def _draw_sds(self, regressors: Array, tuning: bool) -> None:
        def log_likelihoods(sds: Array) -> Array:
            return self._log_likelihoods(self._state | dict(zip(_SDS, sds, strict=True)), regressors)

        drawn = self._sds.move(np.array([self._state[name] for name in _SDS]), log_likelihoods, tuning)
        self._state |= zip(_SDS, drawn, strict=True)

    def _trade_jump_and_wandering(self, regressors: Array) -> None:
        """Either may explain a faint step. Each series proposes both from the prior, at one of the shared dates."""
        state = self._state
        rng = self._rng
        shared = np.flatnonzero(state["reach"])
        if not shared.size:
            return
        date = rng.choice(shared)
        width = len(state["sigma_level"])
        proposed = {"moved": state["moved"].copy(), "sigma_level": self._priors["sigma_level"].draw(1, rng)[0]}
        proposed["moved"][date] = dates.draw_grades(dates.SHARES[state["reach"][date] - 1], rng.random(width))
        log_ratio = self._log_likelihoods(state | proposed, regressors) - self._log_likelihoods(state, regressors)
        accepted = log_ratio > -rng.standard_exponential(width)
        state["moved"][date, accepted] = proposed["moved"][date, accepted]
        state["sigma_level"] = np.where(accepted, proposed["sigma_level"], state["sigma_level"])

    def _log_likelihoods(self, state: Draws, regressors: Array) -> Array:
        """Each series' log likelihood, with its level and its coefficients integrated out."""
        products, constants = levels.cross_products(self._form.walks(state), self._form.values, regressors)
        return constants + _regress(products, *self._prior_of_coefficients(state))[2]

    def _prior_of_coefficients(self, state: Draws) -> tuple[Array, Array]:
        """(series, regressors): the means and the sds."""
        form = self._form
        places = self._places
        means, sds = np.zeros((2, form.values.shape[1], places["beta"].stop))
        sds[:, 0] = form.drift_sd(state["sigma_level"])
        sds[:, places["loading"]] = form.loading_sd(state)[:, None]
        sds[:, places["noise_loading"]] = form.noise_loading_sd(state)
        if "beta" in state:
            means[:, places["beta"]] = state["beta_mean"]
            sds[:, places["beta"]] = state["beta_sd"]
        return means, sds

    def _draw_coefficients(self, regressors: Array) -> None:
        form = self._form
        state = self._state
        products = levels.cross_products(form.walks(state), form.values, regressors)[0]
        if self._sweeps >= _OPENING_SWEEPS:
            self._draw_hyperparameters(products)
        means, sds = self._prior_of_coefficients(state)
        root, whitened, _ = _regress(products, means, sds)
        shocks = np.linalg.solve(root.mT, (whitened + self._rng.standard_normal(sds.shape))[..., None])[..., 0]
        drawn = means + sds * shocks
        for name, place in self._places.items():
            if name in state:
                state[name] = drawn[:, place].reshape(state[name].shape)

    def _draw_hyperparameters(self, products: Array) -> None:
        """Slice-samples the coefficients' hyperparameters, with every coefficient integrated out."""
        state = self._state

        def log_density(z: float, given: tuple[str, int]) -> float:
            name, place = given
            row = self._rows[name][place]
            state[name][place] = families.constrain(row, z)[0]
            return _regress(products, *self._prior_of_coefficients(state))[2].sum() + families.log_prior(row, z)[0]

        for name in _HYPERPARAMETERS:
            for place in range(len(state.get(name, ()))):
                now = families.unconstrain(self._rows[name][place], state[name][place])
                drawn = slice_sample(log_density, (name, place), now, _POOLING_WIDTH, _MOST_WIDENINGS, self._rng)
                state[name][place] = families.constrain(self._rows[name][place], drawn)[0]

    def _draw_jumps(self, own: Array) -> None:
        state = self._state
        rng = self._rng
        length = len(own)
        # About as long as the gaps between jumps would be best, and every length is tried.
        window = int(np.exp(rng.uniform(*np.log([_WINDOWS[0], min(2 * length, _WINDOWS[1])]))))
        edges = np.unique(np.r_[1, np.arange(1 + rng.integers(window), length, window), length])
        rates = float(state["change_rate"]), float(state["own_rate"])
        walks = self._form.walks(state)
        dates.redraw_dates(walks, own, state["reach"], *rates, edges, rng)
        # Only a window of one point can change a jump that has others on both sides.
        step_changes = dates.redraw_each_date(
            walks, own, state["reach"], *rates, np.diff(state["trend"][:, 0], prepend=0), state["loading"][:, 0], rng
        )
        shift = step_changes.cumsum()[:, None]
        levels.subtract_product(own, shift, state["loading"].T.copy(), own)
        state["trend"] = state["trend"] + shift
        is_shared = state["reach"][1:] > 0
        movers = np.count_nonzero(state["moved"][1:], axis=1)
        counts = {
            "change_rate": (is_shared.sum(), length - 1),
            "own_rate": (movers[~is_shared].sum(), np.sum(~is_shared) * own.shape[1]),
        }
        for name, (count, trials) in counts.items():
            prior = self._priors[name]
            state[name] = np.clip(rng.beta(prior.a + count, prior.b + trials - count), 1e-12, 1 - 1e-12)
        state["n_changes"] = np.array(np.count_nonzero(movers))

    def _draw_common_paths(self, own: Array) -> None:
        """A trend is drawn given the own levels, and again given the whole ones. One or the other leaves it free."""
        state = self._state
        rng = self._rng
        walks = self._form.walks(self._state)
        normals = normal_rows(new_keys(1, rng), own.size).reshape(own.shape)
        level = levels.draw_levels(walks, own, normals)
        for k in range(self._form.trends):
            loading = state["loading"][:, k].copy()
            precision, information = levels.pool_errors(own, level, walks.noise, loading)
            information += precision * state["trend"][:, k]
            path = levels.draw_walk(precision, information, rng.standard_normal(len(own)))
            levels.subtract_product(own, (path - state["trend"][:, k])[:, None], loading[None], own)
            state["trend"][:, k] = path
        self._draw_given_whole_levels(own, level, walks)

    def _draw_given_whole_levels(self, own: Array, level: Array, walks: levels.Walks) -> None:
        form = self._form
        state = self._state
        width = own.shape[1]
        noise_loading = state.get("noise_loading", np.empty((width, 0)))
        errors = own - level
        if form.common_noises:
            errors += state["common_noise"] @ noise_loading.T
        whole = level + state["trend"] @ state["loading"].T
        steps = np.empty(own.shape)
        steps[0] = np.nan
        np.subtract(whole[1:], whole[:-1], out=steps[1:])
        noise = collapsed.Channel(
            values=errors,
            jumps=self._no_jumps,
            loadings=np.array(noise_loading, order="C"),
            sds=np.array(state["sigma_obs"]),
            rows=self._rows["sigma_obs"],
            fixed_spread=form.noise_loading_sd(state),
            tied_spread=0.0,
        )
        fixed, tied = form.loading_spreads(state)
        wandering = collapsed.Channel(
            values=steps,
            jumps=levels.jump_variances(walks),
            loadings=np.array(state["loading"], order="C"),
            sds=np.array(state["sigma_level"]),
            rows=self._rows["sigma_level"],
            fixed_spread=np.repeat(fixed[:, None], form.trends, axis=1),
            tied_spread=tied,
        )
        count = _COLLAPSED_SERIES if self._sweeps >= _OPENING_SWEEPS else 0
        chosen = self._rng.permutation(width)[:count]
        drifts = state["drift"] / TIED_DRIFT if form.has_jumps else np.full(width, np.nan)
        common_noise, moves = collapsed.update_series(
            (noise, wandering), errors + whole, walks.start, drifts, chosen, self._rng
        )
        moves[0] = 0.0
        state |= {"trend": moves.cumsum(axis=0), "loading": wandering.loadings}
        state |= {"sigma_obs": noise.sds, "sigma_level": wandering.sds}
        if form.common_noises:
            state |= {"common_noise": common_noise, "noise_loading": noise.loadings}

    def _move_along_ridges(self) -> None:
        form = self._form
        state = self._state
        rng = self._rng
        if form.common_noises > 1:
            ridges.rotate_common_noises(form, state, self._priors["noise_strength"], rng)
        ridges.rescale_paths(form, state, rng)
        means, sds = self._prior_of_coefficients(state)
        times = np.arange(len(form.values), dtype=float)
        ridges.shear_trends(state, times, state["drift"], means[:, 0], sds[:, 0], rng)
        for j, factor in enumerate(form.factors.T):
            place = self._places["beta"].start + j
            ridges.shear_trends(state, factor, state["beta"][:, j], means[:, place], sds[:, place], rng)


@kernel
def _regress(products: Array, means: Array, sds: Array) -> tuple[Array, Array, Array]:
    """Conjugate Bayesian regression in each series, by a Cholesky factorisation.

    Returns the root of the precision of the standardised coefficients, their whitened mean, and the log likelihood with
    them integrated out, less the filter's constant.
    """
    width, size = sds.shape
    roots = np.zeros((width, size, size))
    whitened = np.empty((width, size))
    log_likelihoods = np.empty(width)
    for i in range(width):
        squares = products[size, size, i]
        for a in range(size):
            moment = products[a, size, i]
            for b in range(size):
                moment -= products[a, b, i] * means[i, b]
            squares -= means[i, a] * (moment + products[a, size, i])
            whitened[i, a] = sds[i, a] * moment
            for b in range(a + 1):
                rest = products[a, b, i] * sds[i, a] * sds[i, b] + (a == b)
                for c in range(b):
                    rest -= roots[i, a, c] * roots[i, b, c]
                # The prior alone gives a pivot of one, whatever rounding says.
                roots[i, a, b] = math.sqrt(max(rest, 1.0)) if a == b else rest / roots[i, b, b]
                whitened[i, a] -= roots[i, a, b] * whitened[i, b] if b < a else 0.0
            whitened[i, a] /= roots[i, a, a]
            squares += 2 * math.log(roots[i, a, a]) - whitened[i, a] ** 2
        log_likelihoods[i] = -0.5 * squares
    return roots, whitened, log_likelihoods
