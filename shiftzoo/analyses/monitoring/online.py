"""A Liu-West filter that is fed one observation at a time."""

from __future__ import annotations

import json
import zipfile
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd

from shiftzoo.files.atomic import writing
from shiftzoo.files.codec import decode, encode
from shiftzoo.inference.backends.particles import collapse_floor
from shiftzoo.inference.particles import loops, sequential
from shiftzoo.inference.particles.cloud import Cloud
from shiftzoo.inference.particles.history import record_columns
from shiftzoo.models import model_class
from shiftzoo.models.core.capabilities import Scheduled, Streaming
from shiftzoo.models.core.errors import DataWarning, InputError, ReliabilityWarning, quietly, warn, whole_number
from shiftzoo.models.core.model import Model
from shiftzoo.models.core.series import future_labels
from shiftzoo.models.core.types import FilePath
from shiftzoo.models.engines.numerics import Array, in_blocks

_FORMAT = 3
# Rows that are worked out at a time, and the labels that are kept to continue them from.
_AHEAD = 256
_KEPT_LABELS = 2000


class OnlineFilter:
    """Filters the model's own data, which also set the priors' scale, and then whatever `update` is given.

    It keeps no history, so its memory is fixed. It shares the bias of the ``particle`` backend.

    Parameters
    ----------
    model : Model
        A model of volatility with a latent state; or a structural one with normal noise, and no factors or jumps.
    particles : int, optional
        By default 10,000, or 1,000 where the state is large.
    seed : int, optional
        Makes the result repeatable.

    Attributes
    ----------
    steps : int
        The observations so far.
    log_score : float
        Their summed predictive log density.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> returns = np.random.default_rng(0).standard_t(6, 100)
    >>> online = sz.OnlineFilter(sz.StochasticVolatility(returns), particles=500, seed=1)
    >>> online.steps
    100
    """

    def __init__(self, model: Model, *, particles: int | None = None, seed: int | None = None) -> None:
        if not isinstance(model, Streaming | Scheduled):
            raise InputError(
                f"an online filter needs a model of volatility or a structural one, not {model!r:.60}. To be told"
                " when a series shifts, use Monitor"
            )
        self._schedule = None if isinstance(model, Streaming) else _Schedule(model)
        dynamics = model.dynamics()
        count = sequential.default_particles(dynamics) if particles is None else whole_number("particles", particles, 2)
        rng = np.random.default_rng(seed if seed is None else whole_number("seed", seed, 0))
        self._kind: type[Model] = type(model)
        self._step = dynamics.step
        self._columns = record_columns(dynamics)
        self._setting = sequential.setting_for(dynamics)
        self._seed = sequential.new_seed(rng)
        self._cloud = sequential.prior_cloud(dynamics, count, rng)
        self.steps = 0
        self.log_score = 0.0
        for block in in_blocks(len(dynamics.rows), max(sequential.BATCH_WORK // self._cloud.states.size, 1)):
            self._advance(dynamics.rows[block])

    def update(self, value: float | None) -> pd.Series:
        """Take in one observation.

        Parameters
        ----------
        value : float or None
            NaN or None for a missing one.

        Returns
        -------
        Series
            The ESS, the log score and the new estimates.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> returns = np.random.default_rng(0).standard_t(6, 100)
        >>> online = sz.OnlineFilter(sz.StochasticVolatility(returns), particles=500, seed=1)
        >>> online.update(-1.2).name
        101
        """
        value = np.nan if value is None else value
        if not isinstance(value, Real) or np.isinf(value):
            raise InputError(f"step {self.steps + 1} must be one finite number, or NaN if it is missing, not {value!r}")
        if self._schedule:
            row = self._schedule.row(self.steps, float(value))
        else:
            row = cast(type[Streaming], self._kind).next_row(float(value), self._row)
        if np.isnan(row[0]) and not np.isnan(value):
            warn(f"A value of exactly {value:g} is treated as missing, as it is in a fit.", DataWarning)
        record = self._advance(row[None])
        if np.isnan(row[0]):
            record[loops.SCORE] = np.nan
        return pd.Series(record, self._columns, name=self.steps)

    def save(self, path: FilePath) -> None:
        """Write the filter, without pickle. A loaded one goes on exactly as this one would.

        Parameters
        ----------
        path : str or path
            The file.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> returns = np.random.default_rng(0).standard_t(6, 100)
        >>> online = sz.OnlineFilter(sz.StochasticVolatility(returns), particles=500, seed=1)
        >>> online.save("filter.npz")
        """
        about = {"format": _FORMAT, "model": self._kind.__name__, "columns": self._columns, "seed": self._seed}
        about |= {"steps": self.steps, "log_score": self.log_score}
        if self._schedule:
            about["schedule"] = self._schedule.saved()
        with writing(path) as file:
            np.savez(file, about=json.dumps(about), row=self._row, **self._cloud._asdict(), **self._setting._asdict())

    @classmethod
    def load(cls, path: FilePath) -> OnlineFilter:
        """Open a saved filter.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        OnlineFilter
            As it was saved.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> returns = np.random.default_rng(0).standard_t(6, 100)
        >>> online = sz.OnlineFilter(sz.StochasticVolatility(returns), particles=500, seed=1)
        >>> online.save("filter.npz")
        >>> sz.OnlineFilter.load("filter.npz").steps
        100
        """
        self = cls.__new__(cls)
        try:
            with open(path, "rb") as file, np.load(file) as saved:
                about = json.loads(saved["about"].item())
                if about["format"] > _FORMAT:
                    raise InputError(f"{path} was saved by a later shiftzoo; upgrade to open it")
                self._cloud = Cloud(*(saved[name] for name in Cloud._fields))
                self._row = saved["row"]
                self._setting = loops.Setting(
                    saved["constants"], saved["priors"], int(saved["noise_size"]), float(saved["bandwidth"])
                )
        except InputError:
            raise
        except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            cause = getattr(error, "strerror", None) or "it is damaged, or is not a saved filter"
            raise InputError(f"cannot open {path}: {cause}") from None
        kind = model_class(about["model"])
        self._columns = about["columns"]
        self._seed = about["seed"]
        if kind is None:
            raise InputError(f"{path} filters a {about['model']}; pass that class to extend.register_model first")
        self._kind = kind
        self.steps = about["steps"]
        self.log_score = about["log_score"]
        self._schedule = _Schedule.loaded(self._kind, about["schedule"]) if "schedule" in about else None
        if self._schedule:
            self._step = self._schedule.scheduled.dynamics().step
        else:
            self._step = cast(type[Streaming], self._kind).step_kernel()
        return self

    def _advance(self, rows: Array) -> Array:
        records = np.empty((len(rows), len(self._columns)))
        step = loops.pointer(self._step)
        loops.filter_cloud(
            step, self._cloud, self._setting, rows, self._seed, self.steps, records, *sequential.NO_LINEAGE
        )
        worst = int(np.argmin(records[:, loops.ESS]))
        first = self.steps + 1
        self.steps += len(rows)
        self.log_score += float(records[:, loops.SCORE].sum())
        self._row = rows[-1].copy()
        if records[worst, loops.ESS] < collapse_floor(len(self._cloud.log_weights)):
            advice = "Use more particles, or check that value."
            warn(f"The particles collapsed at step {first + worst}. {advice}", ReliabilityWarning)
        return records[-1]


class _Schedule:
    """A model's rows for the points to come, worked out a block at a time.

    The block starts ``done`` steps after the model's data, and ``known`` are the labels just before it.
    """

    def __init__(self, model: Model, known: pd.Index | None = None, done: int = 0) -> None:
        if obstacle := model.obstacle(Scheduled):
            raise InputError(
                f"this model cannot be filtered online: {obstacle}. To be told when it shifts, use Monitor"
            )
        self.model = model
        self.scheduled = cast(Scheduled, model)
        self._plan(model.y.index[-_KEPT_LABELS:] if known is None else known, done)

    def row(self, steps: int, value: float) -> Array:
        """Of the point after so many ``steps``."""
        if steps - len(self.model.y) - self._done == _AHEAD:
            self._plan(self._known.append(self._labels)[-_KEPT_LABELS:], self._done + _AHEAD)
        return self.scheduled.with_value(self._rows[steps - len(self.model.y) - self._done], value)

    def saved(self) -> object:
        arguments = self.model.arguments | self.model.resolved_arguments()
        return encode({"y": self.model.y, "arguments": arguments, "known": self._known, "done": self._done})

    @classmethod
    def loaded(cls, kind: type[Model], saved: object) -> _Schedule:
        about = decode(saved)
        with quietly():
            return cls(kind(about["y"], **about["arguments"]), about["known"], about["done"])

    def _plan(self, known: pd.Index, done: int) -> None:
        self._labels = future_labels(known, _AHEAD)
        self._rows = self.scheduled.later_rows(self._labels, done)
        self._known = known
        self._done = done
