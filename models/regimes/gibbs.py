"""The Gibbs sampler's chain, and the pilot run that fits its jumps to a posterior which is far from normal."""

from typing import Protocol

import numpy as np

from shiftzoo.models.core.modes import Mode
from shiftzoo.models.core.priors import ParameterSpace
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.engines.numerics.arrays import concatenate
from shiftzoo.models.regimes import sweep
from shiftzoo.models.regimes.form import Form
from shiftzoo.models.regimes.peaks import Peaks, at_modes, fit_peaks

# The sweeps that try the proposals at the modes, and the share of their jumps that is good enough to need no pilot.
_TRIAL_SWEEPS = 100
_GOOD_ACCEPTANCE = 0.55
# Each round of the pilot proposes from the last one's mixture, and so reaches further.
_PILOT_ROUNDS = 3
_PILOT_CHAINS = 4
_PILOT_SWEEPS_EACH = 25  # in each chain, for each parameter
_PILOT_JUMPS = 3
_COMPONENTS = 12
# A sweep has as many jumps as it takes for one to be accepted. Beyond this, further sweeps do more good.
_MOST_JUMPS = 4
# A draw has as many sweeps as it takes for this many jumps to be accepted, up to the most.
_ACCEPTANCES_OF_A_DRAW = 1.5
_MOST_SWEEPS = 4


class Summed(Protocol):
    """The likelihood, with the regimes summed out."""

    space: ParameterSpace
    y: Array
    form: Form

    @property
    def modes(self) -> list[Mode]: ...

    @property
    def peaks(self) -> Peaks: ...

    def derived(self, theta: Array) -> Draws: ...


class RegimeChain:
    def __init__(self, likelihood: Summed, number: int, rng: Generator) -> None:
        self._likelihood = likelihood
        self._rng = rng
        self._setting = _first_setting(likelihood)
        self._z = _start(self._setting.peaks, number, rng)
        self._tuned = 0
        # The jumps that tuning has tried from the present proposals, and those accepted. One of each is imagined.
        self._tried = 1
        self._accepted = 1

    def advance(self, sweeps: int, tuning: bool) -> Draws:
        if not tuning:
            acceptance = self._accepted / self._tried
            jumps = min(round(1 / acceptance), _MOST_JUMPS)
            thinning = min(int(_ACCEPTANCES_OF_A_DRAW / (acceptance * jumps) + 0.5), _MOST_SWEEPS)
            return self._named(sweep.run(self._z, sweeps, max(thinning, 1), jumps, self._setting, self._rng))
        trial = _TRIAL_SWEEPS - self._tuned
        if 0 < trial < sweeps:
            return concatenate([self.advance(trial, True), self.advance(sweeps - trial, True)])
        swept = sweep.run(self._z, sweeps, 1, 1, self._setting, self._rng)
        self._tuned += sweeps
        self._tried += sweeps
        self._accepted += swept.acceptances
        if self._tuned == _TRIAL_SWEEPS:
            self._setting = self._setting._replace(peaks=self._likelihood.peaks)
            self._tried = self._accepted = 1
        return self._named(swept)

    def resume(self, state: Draws) -> None:
        """A sweep draws the regimes afresh before it uses them."""
        space = self._likelihood.space
        self._z = space.unconstrain(space.join(state))[0]

    def _named(self, swept: sweep.Swept) -> Draws:
        likelihood = self._likelihood
        theta = likelihood.space.constrain(swept.points)
        draws = likelihood.space.split(theta) | likelihood.derived(theta)
        if likelihood.form.regimes > 1:
            draws["state"] = swept.paths
        return draws


def learn_peaks(likelihood: Summed) -> Peaks:
    """Those at the modes if they propose well, and otherwise a mixture fitted to pilot chains.

    It depends on the data alone, so that every chain can share it.
    """
    rng = np.random.default_rng(0)
    setting = _first_setting(likelihood)
    points = [_start(setting.peaks, number, rng) for number in range(_PILOT_CHAINS)]
    trial = _TRIAL_SWEEPS // _PILOT_CHAINS
    accepted = sum(sweep.run(z, trial, 1, _PILOT_JUMPS, setting, rng).acceptances for z in points)
    if accepted > _GOOD_ACCEPTANCE * _TRIAL_SWEEPS * _PILOT_JUMPS:
        return setting.peaks
    length = _PILOT_SWEEPS_EACH * likelihood.space.size
    drawn = np.empty((_PILOT_CHAINS, 0, likelihood.space.size))
    for _ in range(_PILOT_ROUNDS):
        runs = [sweep.run(z, length, 1, _PILOT_JUMPS, setting, rng) for z in points]
        drawn = np.hstack([drawn, [run.points for run in runs]])
        setting = setting._replace(peaks=fit_peaks(np.vstack(list(drawn)), _COMPONENTS))
        if sum(run.acceptances for run in runs) > _GOOD_ACCEPTANCE * _PILOT_CHAINS * length * _PILOT_JUMPS:
            break
    return setting.peaks


def _first_setting(likelihood: Summed) -> sweep.Setting:
    peaks = at_modes(likelihood.modes)
    axes = sweep.principal_axes(peaks.roots[0], likelihood.form.columns[-1])
    return sweep.Setting(likelihood.space.rows, peaks, axes, likelihood.y, likelihood.form)


def _start(peaks: Peaks, number: int, rng: Generator) -> Array:
    """Chains start about different modes, so that R-hat shows it if they cannot cross."""
    peak = number % len(peaks.shares)
    return peaks.locations[peak] + peaks.roots[peak] @ rng.uniform(-2, 2, peaks.locations.shape[1])
