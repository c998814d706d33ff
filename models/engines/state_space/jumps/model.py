"""The arrays that describe a series, the jumps that it can have, and those that it has now."""

from typing import NamedTuple

from shiftzoo.models.engines.numerics import Array, by_reference
from shiftzoo.models.engines.state_space.dense import (
    Dense,
)

NO_JUMP = 0
# The log odds of what cannot happen. An infinity would spoil the sums.
NEVER = -1e300


@by_reference
class Shapes(NamedTuple):
    """The s shapes that a jump can have, each in g grades of size. Shape zero is none. Rows are padded to lanes.

    Only the first c can be drawn. Any others are for time zero, and scoring them could double the work.
    """

    directions: Array  # (s, rank, w): in the state
    ranks: Array  # (s,): the directions that each uses
    first_directions: Array  # (m, c)
    variances: Array  # (g, s): along each direction
    log_odds: Array  # (g, c): of such a jump at any one time, against none


class Series(NamedTuple):
    """The n observations, less all that is known of them."""

    values: Array  # (n,)
    loadings: Array  # (n, w)
    variances: Array  # (2, n): of the noise, if it is regular and if it is wild
    wild_log_odds: Array  # (n,)


class Jumps(NamedTuple):
    """What happened at each time. A jump is a part of the step into its time."""

    shapes: Array  # (n,)
    grades: Array  # (n,)
    wild: Array  # (n,): one or zero


class JumpModel(NamedTuple):
    """All that a filter needs, at one parameter vector."""

    dense: Dense
    shapes: Shapes
    series: Series
    jumps: Jumps
    step_kinds: Array
    observed: Array
