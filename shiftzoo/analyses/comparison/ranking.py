"""The table that ``compare_models`` returns, which also knows its points and its models."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from shiftzoo.fitting import fit
from shiftzoo.inference.posterior import Posterior
from shiftzoo.inference.tables import Shared, Table
from shiftzoo.models.core.errors import InputError, one_of, true_or_false, whole_number
from shiftzoo.models.core.findings import band
from shiftzoo.models.core.model import Model

_PATHS = 4000


class Ranking(Table):
    """A DataFrame with a row for each model, best first."""

    def pointwise(self, figure: str = "log_score") -> pd.DataFrame:
        """Each scored point's figure under each model.

        Parameters
        ----------
        figure : {"log_score", "crps", "pit"}, default "log_score"
            The table holds the log scores' sum, and the mean of the CRPS.

        Returns
        -------
        DataFrame
            A row for each point, and a column for each model that was scored.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.random.default_rng(0).normal(size=60).cumsum()
        >>> sz.compare_models([sz.LocalLevel(y), sz.MeanShift(y)], draws=200, seed=1).pointwise("crps").shape
        (30, 2)
        """
        figures = self.attrs["pointwise"]
        return figures.get(one_of("figure", figure, ("log_score", "crps", "pit")), pd.DataFrame()).copy()

    def forecast(
        self, h: int, level: float = 0.9, *, draws: bool = False, seed: int | None = None, **given: object
    ) -> pd.DataFrame:
        """The mixture of the models' forecasts, by their ``weight``. Those not yet fitted are fitted to all the data.

        Parameters
        ----------
        h : int
            Steps ahead.
        level : float, default 0.9
            The probability that the interval holds.
        draws : bool, default False
            Give joint paths, a row for each, in the place of their summary.
        seed : int, optional
            By default the comparison's own.
        **given
            What any of the models must be told of those steps, such as ``factors``.

        Returns
        -------
        DataFrame
            As from `Fit.forecast`.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> y = np.random.default_rng(0).normal(size=60).cumsum()
        >>> list(sz.compare_models([sz.LocalLevel(y), sz.MeanShift(y)], draws=200, seed=1).forecast(2).index)
        [60, 61]
        """
        weights = self["weight"].dropna()
        if weights.empty:
            raise InputError("no model was scored, so there are no weights to combine forecasts by")
        seed = self.attrs["seed"] if seed is None else seed
        rng = np.random.default_rng([seed, 1])
        parts = []
        used = set[str]()
        for name, count in zip(weights.index, rng.multinomial(_PATHS, weights / weights.sum()), strict=True):
            if count:
                findings = self._fit(name).findings
                own = {key: value for key, value in given.items() if findings.takes(key)}
                labels, paths = findings.forecast_paths(whole_number("h", h), rng, **own)
                parts.append(paths[rng.choice(len(paths), count, replace=count > len(paths))])
                used |= set(own)
        if unused := set(given) - used:
            raise InputError(f"no model that has any weight takes {', '.join(sorted(unused))} in its forecast")
        paths = rng.permutation(np.vstack(parts))
        if true_or_false("draws", draws):
            return pd.DataFrame(paths, columns=labels).rename_axis(index="draw")
        return band(paths, labels, level)

    def _fit(self, name: str) -> Posterior:
        members = self.attrs["members"]
        if not isinstance(members[name], Posterior):
            members[name] = fit(members[name], seed=self.attrs["seed"], check=False, progress=False)
        return members[name]


def as_ranking(table: Table, members: Mapping[str, Model | Posterior]) -> Ranking:
    ranking = Ranking(table)
    scored = Shared({name: members[name] for name in table["weight"].dropna().index})
    ranking.attrs = table.attrs | {"members": scored}
    return ranking
