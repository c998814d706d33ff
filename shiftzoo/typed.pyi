# What an editor sees on each family's fit. At run time every fit is a plain `Fit`, which passes its findings on.
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, ParamSpec, TypedDict, TypeVar

import pandas as pd

from shiftzoo.models.core.changes import ListsChanges
from shiftzoo.models.core.risk import MeasuresRisk
from shiftzoo.models.exponential.findings import GrowthFindings
from shiftzoo.models.exponential.model import ExponentialTrend as ExponentialTrend
from shiftzoo.models.panel.findings import PanelFindings
from shiftzoo.models.panel.model import CommonTrends as CommonTrends
from shiftzoo.models.panel.model import SharedShift as SharedShift
from shiftzoo.models.panel.shared_findings import SharedFindings
from shiftzoo.models.panel.trend_findings import CommonFindings
from shiftzoo.models.regimes.findings import RegimeFindings
from shiftzoo.models.regimes.model import MarkovSwitching as MarkovSwitching
from shiftzoo.models.segments.base import SegmentModel as SegmentModel
from shiftzoo.models.segments.findings import SegmentFindings
from shiftzoo.models.structural.findings import StructuralFindings
from shiftzoo.models.structural.jumps.findings import JumpFindings
from shiftzoo.models.structural.model import Structural as Structural
from shiftzoo.models.structural.presets import TrendModel as TrendModel
from shiftzoo.models.switchpoint.findings import SwitchFindings
from shiftzoo.models.switchpoint.model import PoissonSwitchpoint as PoissonSwitchpoint
from shiftzoo.models.volatility.base import VolatilityModel as VolatilityModel
from shiftzoo.models.volatility.findings import VolatilityFindings
from shiftzoo.models.volatility.model import TProcessVolatility as TProcessVolatility
from shiftzoo.models.volatility.t_process_findings import ProcessFindings
from shiftzoo.result import Fit

_P = ParamSpec("_P")
_R = TypeVar("_R")

def _method(of_findings: Callable[Concatenate[Any, _P], _R]) -> Callable[Concatenate[Any, _P], _R]: ...

class Settings(TypedDict, total=False):
    draws: int
    chains: int
    tune: int | None
    seed: int | None
    cores: int | None
    progress: bool
    check: bool
    target_accept: float
    particles: int
    state_particles: int
    bandwidth: float
    steps: int
    full: bool
    doublings: int
    conditionals: object

class SwitchpointFit(Fit):
    change_probability: pd.Series
    changepoints: list[Hashable]
    bayes_factor: float
    log_bayes_factor: float
    changes = _method(ListsChanges.changes)
    credible_set = _method(SwitchFindings.credible_set)

class SegmentFit(Fit):
    change_probability: pd.Series
    count_probability: pd.Series
    changepoints: list[Hashable]
    changes = _method(ListsChanges.changes)
    change_intervals = _method(SegmentFindings.change_intervals)
    segments = _method(SegmentFindings.segments)
    fitted = _method(SegmentFindings.fitted)

class StructuralFit(Fit):
    outlier_probability: pd.Series
    components = _method(StructuralFindings.components)
    effects = _method(StructuralFindings.effects)
    slopes = _method(StructuralFindings.slopes)
    fitted = _method(StructuralFindings.fitted)
    decomposition = _method(StructuralFindings.decomposition)
    attribution = _method(StructuralFindings.attribution)

class ChangesFit(StructuralFit):
    change_probability: pd.Series
    count_probability: pd.Series
    changepoints: list[Hashable]
    candidates: pd.DataFrame
    knots: list[Hashable]
    turns: list[Hashable]
    changes = _method(ListsChanges.changes)
    change_intervals = _method(JumpFindings.change_intervals)
    segments = _method(JumpFindings.segments)

class TrendFit(StructuralFit):
    changes = _method(ListsChanges.changes)
    knots: list[Hashable]
    turns: list[Hashable]

class VolatilityFit(Fit):
    volatility = _method(VolatilityFindings.volatility)
    forecast_volatility = _method(VolatilityFindings.forecast_volatility)
    risk = _method(MeasuresRisk.risk)

class ProcessFit(VolatilityFit):
    learned_function = _method(ProcessFindings.learned_function)

class GrowthFit(Fit):
    probability_explosive: float
    fitted = _method(GrowthFindings.fitted)

class RegimeFit(Fit):
    present_regime: int
    changepoints: list[Hashable]
    regimes = _method(RegimeFindings.regimes)
    durations = _method(RegimeFindings.durations)
    forecast_regimes = _method(RegimeFindings.forecast_regimes)
    changes = _method(ListsChanges.changes)
    risk = _method(MeasuresRisk.risk)

class SharedFit(Fit):
    change_probability: pd.DataFrame
    changepoints: list[Hashable]
    changes = _method(SharedFindings.changes)
    fitted = _method(PanelFindings.fitted)

class CommonFit(Fit):
    effects = _method(CommonFindings.effects)
    fitted = _method(PanelFindings.fitted)
    gap = _method(CommonFindings.gap)
    loadings = _method(CommonFindings.loadings)
    trends = _method(CommonFindings.trends)
