"""The parts that a `Structural` model adds up. See docs/models/structural.md."""

from shiftzoo.models.structural.components.autoregression import AR
from shiftzoo.models.structural.components.calendar import Calendar
from shiftzoo.models.structural.components.cycle import Cycle
from shiftzoo.models.structural.components.events import Events
from shiftzoo.models.structural.components.jumps import Jumps
from shiftzoo.models.structural.components.level import Level
from shiftzoo.models.structural.components.outliers import Outliers
from shiftzoo.models.structural.components.regression import Regression
from shiftzoo.models.structural.components.season import Season
from shiftzoo.models.structural.components.slope import Slope

__all__ = ["AR", "Calendar", "Cycle", "Events", "Jumps", "Level", "Outliers", "Regression", "Season", "Slope"]
