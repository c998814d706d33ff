"""One watched series: all that is kept of it, and its step from new points to rows of results."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from shiftzoo.inference.fitting import make_job, run_backend, single_threaded_blas
from shiftzoo.models.core.errors import InputError, quietly
from shiftzoo.models.core.series import refuse_where, show
from shiftzoo.models.core.types import Holidays, Periods, SeriesLike
from shiftzoo.models.engines.numerics import Array, in_blocks
from shiftzoo.models.structural import sites
from shiftzoo.models.structural.components.jumps import Jumps
from shiftzoo.models.structural.jumps.automatic import model_of_changes
from shiftzoo.models.structural.model import Structural
from shiftzoo.models.structural.monitoring import detection, normality, ranges

COLUMNS = ["value", "expected", "lower", "upper", "probability", "alarm", "since", "size", "relative", "spike"]
VALUE, EXPECTED, LOWER, UPPER, PROBABILITY, ALARM, SINCE, SIZE, RELATIVE, SPIKE = range(len(COLUMNS))
# The points that are remembered: enough to date any step that the detection can still suppose.
REMEMBERED = detection.OLDEST + 100
# The share of the points that the expected range holds.
LEVEL = 0.99
# Shiryaev and Roberts' bound is loose, since the statistic overshoots. With this share of the asked gap for a
# threshold, white noise has about that gap between alarms.
_THRESHOLD_SHARE = 0.33
# A spike is rarer than a false alarm, and than this.
_COMMONEST_SPIKE = 0.001
_CHAINS = 2
_DRAWS = 100
_TUNING = 60
# A series that is modelled in logs may yet fall to zero. That counts as this share of its level.
_NEAR_ZERO = 1e-3
# Points at a time, so that their regressors take little memory.
_BLOCK = 4096


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    false_alarm_every: float
    direction: int
    least_size: float
    least_share: float


@dataclass
class Stream:
    """``rows`` has `COLUMNS` for each of the latest ``labels``. Their ``SINCE`` is in points before the row's own."""

    request: Request
    settings: detection.Settings
    pattern: normality.Pattern
    state: detection.State
    unit: float  # how much of the series is one count
    out_of: str | None  # "exposure" or "trials", if the history had either
    needs_amounts: bool  # whether each point has its own
    last_per: float
    last_time: float
    labels: pd.Index
    rows: Array

    def advance(self, y: pd.Series, per: Array) -> tuple[Array, pd.Index]:
        """The points' rows, and each one's ``since``. Nothing changes unless all of them can be taken."""
        labels = y.index
        closed = self.pattern.closures.at(y.index)
        is_seen = ~closed & (per > 0)
        values = np.where(is_seen, self._modelled(y, per), np.nan)
        per = np.where(per > 0, per, self.last_per)
        times = self.pattern.clock.times(labels)
        steps = self.pattern.steps(np.r_[self.last_time, times])
        blocks = in_blocks(len(y), _BLOCK)
        if len(blocks) > 1:
            self.pattern.regressors(labels[-1:])  # A calendar that ends too soon says so here.
        first = int(self.state.counts[detection.POINTS])
        records = np.zeros((len(y), detection.RECORDED))
        for block in blocks:
            regressors = np.ascontiguousarray(self.pattern.regressors(labels[block]))
            detection.watch(
                self.settings, self.state, values[block], per[block], steps[block], regressors, records[block]
            )
        rows = self._rows(y.to_numpy(), per, records, first)
        rows[closed, EXPECTED : UPPER + 1] = 0.0
        rows[closed, SPIKE] = y.to_numpy()[closed] > 0
        known = self.labels.append(labels)
        since = since_labels(known, rows)
        self.labels = known[-REMEMBERED:]
        self.rows = np.vstack([self.rows, rows[-REMEMBERED:]])[-REMEMBERED:]
        self.last_per = float(per[-1])
        self.last_time = float(times[-1])
        return rows, since

    def _modelled(self, y: pd.Series, per: Array) -> Array:
        values = y.to_numpy() / self.unit
        settings = self.settings
        if settings.family != sites.SCALE_MIXTURE:
            refuse_where(values < 0, y, "the history was of counts, which cannot be negative")
            refuse_where((values > per) & (settings.family == sites.BINOMIAL), y, "a count is above its trials")
        elif settings.link == detection.LOG:
            floor = np.log(_NEAR_ZERO) + self.state.steady.means[0, 0]
            return np.where(values <= 0, floor, np.log(np.where(values <= 0, 1.0, values)))
        return values

    def _rows(self, values: Array, per: Array, records: Array, first: int) -> Array:
        link = self.settings.link
        rows = np.full((len(values), len(COLUMNS)), np.nan)
        tails = np.array([1 - LEVEL, min(1 / self.request.false_alarm_every, _COMMONEST_SPIKE)]) / 2
        lower, least, upper, most = self.unit * ranges.quantiles(self.settings, records, per, np.r_[tails, 1 - tails])
        signals = records[:, [detection.MEAN, detection.BEFORE, detection.AFTER]].T
        expected, before, after = self.unit * ranges.in_own_units(link, signals, per)
        alarm = records[:, detection.ALARM] > 0
        rows[:, VALUE] = values
        rows[:, EXPECTED] = expected
        rows[:, LOWER] = lower
        rows[:, UPPER] = upper
        rows[:, PROBABILITY] = records[:, detection.PROBABILITY]
        rows[:, ALARM] = alarm
        rows[alarm, SINCE] = (first + np.arange(len(values)) - records[:, detection.SINCE])[alarm]
        rows[alarm, SIZE] = (after - before)[alarm]
        # A share says nothing of a level that may as well be zero.
        is_positive = (before > (upper - lower) / 2) | (link != detection.IDENTITY)
        rows[alarm & is_positive, RELATIVE] = (after - before)[alarm & is_positive] / before[alarm & is_positive]
        rows[:, SPIKE] = ((values < least) | (values > most)) & ~alarm
        return rows


def since_labels(labels: pd.Index, rows: Array) -> pd.Index:
    """For rows that are the last of ``labels``. It is missing where there is no alarm, or the label is forgotten."""
    places = np.arange(len(labels) - len(rows), len(labels)) - rows[:, SINCE]
    is_known = places >= 0
    nullable = labels.astype("Int64") if labels.dtype.kind in "iu" else labels
    return nullable.take(np.where(is_known, places, -1).astype(int), fill_value=np.nan).rename(None)


def learn(
    history: pd.Series,
    request: Request,
    seed: int | None,
    season: Periods,
    holidays: Holidays,
    exposure: SeriesLike | None,
    trials: SeriesLike | None,
    log: bool | None,
) -> Stream:
    """Fits the model of ``find_changes`` to the history, and starts the filters from that fit."""
    with quietly(), single_threaded_blas():
        model = _model(history, season, holidays, exposure, trials, log)
        job = make_job(_DRAWS, _CHAINS, _TUNING, seed, 1, False)
        draws = run_backend(model, "gibbs", job).findings.draws
    design = model.design
    threshold = _THRESHOLD_SHARE * request.false_alarm_every / (2 if request.direction else 1)
    settings = detection.Settings(
        design.noise.code,
        normality.link_of(design),
        float(threshold),
        request.direction,
        float(request.least_size / design.unit),
        float(request.least_share),
    )
    pattern = normality.pattern_of(design, model.arguments["elapsed"])
    amounts = {"exposure": exposure, "trials": trials}
    out_of = next((name for name, given in amounts.items() if given is not None), None)
    needs_amounts = out_of is not None and not isinstance(amounts[out_of], Real)
    rows = np.full((min(len(history), REMEMBERED), len(COLUMNS)), np.nan)
    rows[:, VALUE] = history.to_numpy()[-REMEMBERED:]
    last_per = float(design.data.per[design.observed][-1])
    last_time = float(pattern.clock.times()[-1])
    state = normality.state_after(design, draws)
    return Stream(
        request,
        settings,
        pattern,
        state,
        design.unit,
        out_of,
        needs_amounts,
        last_per,
        last_time,
        history.index[-REMEMBERED:],
        rows,
    )


def _model(
    y: pd.Series,
    season: Periods,
    holidays: Holidays,
    exposure: SeriesLike | None,
    trials: SeriesLike | None,
    log: bool | None,
) -> Structural:
    """Counts that have so far been zeros and ones, or all even, need not stay so."""
    model = model_of_changes(y, Jumps(), season, holidays, None, "auto", None, exposure, trials, log)
    is_guessed = exposure is None and trials is None and model.kind == "counts"
    if is_guessed and (model.design.noise.code == sites.BINOMIAL or (model.unit != 1 and not (y.dropna() % 1).any())):
        return model_of_changes(y, Jumps(), season, holidays, None, "auto", None, 1.0, None, log)
    return model


def new_points(stream: Stream, y: pd.Series, ignores_revisions: bool) -> pd.Series:
    """Those after the last that was taken. The earlier ones must be as they are remembered."""
    old = y[y.index <= stream.labels[-1]]
    labels = stream.labels
    if old.empty or ignores_revisions:
        return y.iloc[len(old) :]
    # What lies before the memory cannot be checked, and is let pass as the start of a file that is read again whole.
    checked = old[old.index >= labels[0]] if y.index[-1] >= labels[0] else old
    places = labels.get_indexer(checked.index)
    remedy = 'Start a new monitor, or pass revised="ignore" (--revised ignore) to go on from the values as they were'
    strays = checked.index[(places < 0) & checked.notna()]
    if len(strays):
        raise InputError(f"{show(strays[0])} is out of order: the monitor is at {show(labels[-1])} already. {remedy}")
    remembered = np.where(places < 0, np.nan, stream.rows[places, VALUE])
    differing = np.flatnonzero(~np.isclose(checked, remembered, rtol=1e-12, atol=0, equal_nan=True))
    if len(differing):
        at = differing[0]
        raise InputError(
            f"the value at {show(checked.index[at])} was {remembered[at]:.12g}, and is now {checked.iloc[at]:.12g}."
            f" {remedy}"
        )
    return y.iloc[len(old) :]
