"""The arrays that describe a state-space model, for n observations, m states and k coefficients."""

from typing import NamedTuple

from shiftzoo.models.engines.numerics import Array, by_reference


@by_reference
class Structure(NamedTuple):
    """Where T - I and R are not zero, and which function fills each entry. All are tables of whole numbers."""

    blocks: Array  # a row for each, with the columns named in `blocks`
    parameters: Array  # (any, 1): the places in a parameter vector that the blocks read, block after block
    states: Array  # (any, 1): the blocks' states, likewise
    entries: Array  # (entries, 4): row, column, block, and place in that block's own matrices
    pairs: Array  # (any, 2): entries of R in one column, whose products add up to Q
    change_count: int  # the first entries, which are those of T - I
    shock_count: int  # the columns of R


@by_reference
class System(NamedTuple):
    """All that does not depend on the parameters."""

    structure: Structure
    steps: Array  # (kinds, blocks): the distinct steps of time, as each block counts them
    step_kinds: Array  # (n,): the row of `steps` that leads to each observation. The first is not read.
    observed: Array  # (n,): False where the observation is missing
    loadings: Array  # (n, m): Z
    baseline: Array  # (n,): known terms, with a rough fit that keeps the sums of squares small
    regressors: Array  # (n, k): X
    prior_mean: Array  # (k,)
    prior_precision: Array  # (k,): zero for a diffuse coefficient
    start_mean: Array  # (m,)
    start_sd: Array  # (m,): a stationary block adds its own root to their diagonal matrix
    start_regressors: Array  # (k, m): what each coefficient adds to the first state


class Matrices(NamedTuple):
    """What the parameters decide, as floats or as lanes."""

    entries: Array  # (kinds, entries)
    start_root: Array  # (m, m): times its transpose, the first state's covariance
