"""Fills the kernels' caches, by tiny runs of everything."""

from typing import Any

import numpy as np
import pandas as pd

from shiftzoo.analyses.bubbles.episodes import explosive_episodes
from shiftzoo.analyses.changes.finding import find_changes
from shiftzoo.analyses.forecasting.averaging import forecast
from shiftzoo.analyses.impact.estimation import estimate_impact
from shiftzoo.fitting import fit
from shiftzoo.inference.backends import backends_for
from shiftzoo.inference.comparison.leave_future_out import score_steps
from shiftzoo.inference.fitting import make_job
from shiftzoo.models import MODELS, TABLE_MODELS
from shiftzoo.models.core.capabilities import Sequential
from shiftzoo.models.core.errors import InputError, quietly
from shiftzoo.models.segments.model import RateShift, RegressionShift
from shiftzoo.models.structural.model import Structural
from shiftzoo.result import fit_document

_LENGTH = 72


def compile_model(name: str) -> None:
    if name in TABLE_MODELS:
        table = pd.DataFrame({kind: _example(kind) for kind in ("levels", "returns")})
        with quietly():
            fit(TABLE_MODELS[name].load()(table), "gibbs", draws=20, tune=20, seed=0, progress=False).headline()
        return
    kind = MODELS[name].load()
    flags = {option.name for option in kind.cli_options}
    y = _example(kind.kind)
    needed: dict[str, object] = {}
    if kind is RegressionShift:
        needed["factors"] = np.sin(np.arange(_LENGTH))
    if "trials" in flags:
        needed["trials"] = 50
    variants: list[dict[str, object]] = [{}]
    if "season" in flags:
        variants.append({"season": 6})
    if "leverage" in flags:
        variants.append({"leverage": True})
    if kind is RateShift:
        variants.append({"noise": "negative-binomial"})
    if kind is Structural:
        variants += [{"components": "level,slope,cycle,ar,outliers", "noise": noise} for noise in ("normal", "poisson")]
        variants += [{"components": "level,jumps", "noise": noise} for noise in ("normal", "poisson")]
    with quietly():
        for variant in variants:
            try:
                series = _example("counts") if variant.get("noise") == "poisson" else y
                model = kind(series, **kind.arguments_from(needed | variant))
            except InputError:
                continue
            # The rest run on the same kernels, or on PyMC's.
            for backend in (b for b in backends_for(model) if b not in ("nuts", "laplace", "advi", "pymc")):
                few: dict[str, Any] = {"particles": 200} if backend in ("smc2", "particle", "dual") else {}
                result = fit(model, backend, draws=20, tune=5, chains=1, seed=0, progress=False, **few)
                fit_document(result)
            if isinstance(model, Sequential) and not kind.obstacle(model, Sequential):
                score_steps(model, _LENGTH - 2, make_job(100, 1, None, 0, None, False))


def compile_analyses() -> None:
    with quietly():
        for kind in ("levels", "counts", "returns"):
            find_changes(_example(kind), draws=20, seed=0, progress=False)
            forecast(_example(kind), 3, seed=0, progress=False)
        estimate_impact(_example("levels"), _example("levels").index[60], seed=0, progress=False)
        for method in ("rolling", "recursive"):
            explosive_episodes(_example("levels"), method=method)


def _example(kind: str) -> pd.Series:
    rng = np.random.default_rng(0)
    shift = np.arange(_LENGTH) > _LENGTH / 2
    values = {
        "counts": rng.poisson(3 + 6 * shift),
        "levels": rng.normal(5 * shift),
        "returns": rng.normal(0, 1 + shift),
    }
    return pd.Series(values[kind], pd.date_range("2000", periods=_LENGTH, freq="MS"), dtype=float)
