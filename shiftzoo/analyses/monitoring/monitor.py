"""``Monitor``: watches a series, and says soon when it shifts."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Literal, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shiftzoo.analyses.monitoring import results
from shiftzoo.analyses.monitoring.state_file import load_streams, save_streams
from shiftzoo.analyses.monitoring.stream import COLUMNS, Request, Stream, learn, new_points, since_labels
from shiftzoo.models.core.errors import InputError, number_between, one_of, true_or_false
from shiftzoo.models.core.series import as_series, future_labels, show
from shiftzoo.models.core.series.conversion import as_pandas
from shiftzoo.models.core.series.counts import later_amounts
from shiftzoo.models.core.types import FilePath, Holidays, Periods, SeriesLike
from shiftzoo.models.engines.numerics import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_POINTS = 12
# Earlier points would only slow the fit.
_LONGEST_HISTORY = 10_000
# Below it, alarms come too thickly for a level to be learnt between them.
_SHORTEST_GAP = 19
_DIRECTIONS = {"both": 0, "up": 1, "down": -1}


class Monitor:
    """Learns what is normal from a history, and then judges each new point.

    It learns with the model of `find_changes`, so past changes and outbreaks do not spoil it. Its time and memory for
    each point are fixed.

    Parameters
    ----------
    history : array_like
        At least 12 points, oldest first. NaN marks a missing one. Only the last 10,000 are used.
    false_alarm_every : float, default 1000
        The mean number of points between alarms, if nothing shifts. At least 20.
    direction : {"both", "up", "down"}, default "both"
        The shifts that matter. Others are adopted in silence.
    min_size : float or str, optional
        The least shift that matters: in the series' units, or such as "5%".
    season : float, list, None or "auto", default "auto"
        As for `find_changes`.
    holidays : str, dict, DataFrame or list, optional
        As for `find_changes`.
    exposure : float or array_like, optional
        For counts, what each is out of.
    trials : int or array_like, optional
        For successes, the number of trials.
    log : bool, optional
        Whether the components multiply. By default they do where the noise clearly grows with the level.
    seed : int, default 0
        Of the fit to the history. Nothing later is random.

    Attributes
    ----------
    name : str
        What its sentences and plots call the series.
    stream : Stream
        All that it has learnt and remembers, which is what `save` writes. Its contents may change between releases.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.random.default_rng(0).normal(size=210) + 5 * (np.arange(210) >= 205)
    >>> rows = sz.Monitor(y[:200]).update(y[200:])
    >>> rows["since"][rows["alarm"]].to_dict()
    {206: 205}
    """

    def __init__(
        self,
        history: SeriesLike,
        false_alarm_every: float = 1000,
        direction: Literal["both", "up", "down"] = "both",
        min_size: float | str | None = None,
        *,
        season: Periods = "auto",
        holidays: Holidays = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        log: bool | None = None,
        seed: int | None = 0,
    ) -> None:
        request = read_request(false_alarm_every, direction, min_size)
        y = as_series(history, name="history", least=FEWEST_POINTS)
        amounts = {"exposure": exposure, "trials": trials}
        if y.index.dtype.kind not in "iufmM" and not isinstance(y.index, pd.PeriodIndex):
            raise InputError(f"a monitor needs dates or numbers for labels, and history begins with {y.index[0]!r}")
        for name, given in amounts.items():
            if given is not None and np.ndim(given) and not isinstance(as_pandas(given), pd.Series):
                amounts[name] = pd.Series(later_amounts(given, y.index, name), y.index)
        log = None if log is None else true_or_false("log", log)
        self.name = "the series" if y.name is None else str(y.name)
        latest = y.iloc[-_LONGEST_HISTORY:]
        self.stream = learn(latest, request, seed, season, holidays, amounts["exposure"], amounts["trials"], log)

    def update(
        self,
        new: ArrayLike | None,
        *,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        revised: Literal["error", "ignore"] = "error",
    ) -> pd.DataFrame:
        """Take in one point or many. How they are batched changes nothing, and after an error none is taken.

        Parameters
        ----------
        new : float or array_like
            A Series has labels of its own, and may repeat points that were taken already, which are passed over. Other
            values get the next labels. NaN or None is a missing point.
        exposure : float or array_like, optional
            Of the new points. It is needed if the history's was not one number.
        trials : int or array_like, optional
            Likewise.
        revised : {"error", "ignore"}, default "error"
            What to do with an earlier point that is not as it was taken, or that was never taken.

        Returns
        -------
        DataFrame
            A row for each new point: its ``value``; the ``expected`` one, with a 99% range from ``lower`` to ``upper``;
            the ``probability`` that the series has shifted; whether that rings the ``alarm``; if so, ``since`` which
            point, and by what ``size`` and ``relative`` size; and whether it is a ``spike``, far out and so far alone.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> monitor = sz.Monitor(np.random.default_rng(0).normal(size=200))
        >>> monitor.update([0.1, 12.0, -0.3])[["alarm", "spike"]].sum().tolist()
        [0, 1]
        """
        stream = self.stream
        given = _labelled(new, stream.labels)
        y = new_points(stream, given, one_of("revised", revised, ("error", "ignore")) == "ignore")
        per = _amounts(stream, given, {"exposure": exposure, "trials": trials})[len(given) - len(y) :]
        if y.empty:
            return results.as_table(np.empty((0, len(COLUMNS))), y.index, y.index)
        rows, since = stream.advance(y, per)
        return results.as_table(rows, y.index, since)

    def recent(self) -> pd.DataFrame:
        """The last 500 points.

        Returns
        -------
        DataFrame
            As from `update`. Points of the history have only their ``value``.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> len(sz.Monitor(np.random.default_rng(0).normal(size=200)).recent())
        200
        """
        stream = self.stream
        return results.as_table(stream.rows, stream.labels, since_labels(stream.labels, stream.rows))

    def headline(self) -> str:
        """How the series stands, among the points of `recent`.

        Returns
        -------
        str
            A plain sentence or two.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> sz.Monitor(np.random.default_rng(0).normal(size=200)).headline()
        'The monitor has learnt the series up to 199, and has judged no point yet.'
        """
        return results.headline(self.name, self.recent())

    def plot(self) -> Figure:
        """The points of `recent` in their expected range, with the alarms, over the probability of a shift.

        Returns
        -------
        matplotlib.figure.Figure
            Of two panels.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> figure = sz.Monitor(np.random.default_rng(0).normal(size=200)).plot()
        """
        from shiftzoo.reports.plots import draw_panels

        return draw_panels(results.panels(self.name, self.recent()))

    def report(self, path: FilePath) -> None:
        """Write a page with the headline, the plot and the recent alarms.

        Parameters
        ----------
        path : str or path
            An HTML file.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> sz.Monitor(np.random.default_rng(0).normal(size=200)).report("monitor.html")
        """
        from shiftzoo.reports.page import write_page

        write_page(results.document({self.name: self.recent()}, self.headline(), self.stream.request, self.plot), path)

    def save(self, path: FilePath) -> None:
        """Write the state, whole or not at all, and without pickle. A loaded monitor gives the same answers.

        Parameters
        ----------
        path : str or path
            The file.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> sz.Monitor(np.random.default_rng(0).normal(size=200)).save("monitor.state")
        """
        save_streams({self.name: self.stream}, path)

    @classmethod
    def load(cls, path: FilePath, column: str | None = None) -> Self:
        """Open a saved state, or that of ``shiftzoo watch``.

        Parameters
        ----------
        path : str or path
            The file.
        column : str, optional
            Which series, if the file holds several.

        Returns
        -------
        Monitor
            As it was saved.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> sz.Monitor(np.random.default_rng(0).normal(size=200)).save("monitor.state")
        >>> sz.Monitor.load("monitor.state").update(0.5).index.tolist()
        [200]
        """
        streams = load_streams(path)
        if column not in streams and (column is not None or len(streams) != 1):
            raise InputError(f"{path} holds {', '.join(list(streams)[:20])}; name one of them with column=")
        name = next(iter(streams)) if column is None else column
        return _restored(cls, name, streams[name])

    def __repr__(self) -> str:
        return self.headline()


_M = TypeVar("_M", bound=Monitor)


def _restored(kind: type[_M], name: str, stream: Stream) -> _M:
    """A monitor that goes on from a saved state, with no history to fit."""
    monitor = kind.__new__(kind)
    monitor.name = name
    monitor.stream = stream
    return monitor


def load_monitors(path: FilePath) -> dict[str, Monitor]:
    return {name: _restored(Monitor, name, stream) for name, stream in load_streams(path).items()}


def save_monitors(monitors: dict[str, Monitor], path: FilePath) -> None:
    save_streams({name: monitor.stream for name, monitor in monitors.items()}, path)


def read_request(
    false_alarm_every: float = 1000, direction: str = "both", min_size: float | str | None = None
) -> Request:
    gap = number_between("false_alarm_every", false_alarm_every, _SHORTEST_GAP)
    sign = _DIRECTIONS[one_of("direction", direction, tuple(_DIRECTIONS))]
    is_share = isinstance(min_size, str) and min_size.endswith("%")
    try:
        size = float(min_size.removesuffix("%") if isinstance(min_size, str) else min_size or 0)
    except (TypeError, ValueError):
        size = np.nan
    if not 0 <= size < np.inf:
        raise InputError(f'min_size must be a positive number in the series\' units, or such as "5%", not {min_size!r}')
    return Request(float(gap), sign, 0.0 if is_share else size, size / 100 if is_share else 0.0)


def _labelled(new: ArrayLike | None, known: pd.Index) -> pd.Series:
    """With labels of the same kind as those that are ``known``."""
    points = cast(ArrayLike, as_pandas([new] if new is None or isinstance(new, Real) else new))
    has_labels = isinstance(points, pd.Series | pd.DataFrame)
    if not np.size(points):
        return pd.Series(np.empty(0), known[:0])
    y = as_series(points, name="new", least=0)
    if not has_labels:
        return y.set_axis(future_labels(known, len(y)))
    if _kind(y.index) != _kind(known):
        raise InputError(
            f"the monitor's labels are like {show(known[-1])} ({known.dtype}), and the new ones like"
            f" {show(y.index[0])} ({y.index.dtype}); pass bare values to give them the next labels"
        )
    return y.tz_convert(known.tz) if isinstance(known, pd.DatetimeIndex) and known.tz else y


def _kind(labels: pd.Index) -> object:
    if isinstance(labels, pd.DatetimeIndex):
        return "dates", labels.tz is None
    if labels.dtype.kind in "iuf":
        return "numbers"
    return "durations" if labels.dtype.kind == "m" else labels.dtype


def _amounts(stream: Stream, y: pd.Series, given: dict[str, ArrayLike | None]) -> Array:
    for name, amounts in given.items():
        if amounts is not None:
            if name != stream.out_of:
                raise InputError(f"this monitor takes no {name}, since its history had none")
            return later_amounts(amounts, y.index, name)
    if stream.needs_amounts and y.notna().any():
        raise InputError(f"the history's {stream.out_of} varied, so update needs {stream.out_of}= too")
    return np.full(len(y), stream.last_per)
