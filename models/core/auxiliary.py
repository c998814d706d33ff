"""The free variables of a declaration that no backend stores, worked out from those that it does."""

import math
from typing import Protocol

import numpy as np
import pandas as pd

from shiftzoo.models.core.capabilities import OneByOne
from shiftzoo.models.core.priors import Prior
from shiftzoo.models.core.target import draw_in_blocks
from shiftzoo.models.engines.numerics import Draws, Generator

# The attribute that marks these variables in an ArviZ container, so that no diagnosis or saved file takes them in.
AUXILIARY = "auxiliary"
# The numbers made at a time, which bounds the working memory however long the series is.
_BLOCK_NUMBERS = 500_000
# Without this cap, a short series would get so many draws in a block that a model's scratch arrays set the memory.
_MOST_BLOCK_DRAWS = 500


class Latent(Protocol):
    """The part of a `Model` that says what its declaration leaves free."""

    priors: dict[str, Prior]
    variables: dict[str, tuple[str, ...]]
    auxiliary: dict[str, tuple[str, ...]]
    coords: dict[str, pd.Index]

    def draw_auxiliary(self, draws: Draws, rng: Generator) -> Draws: ...


def unstored_variables(model: Latent) -> dict[str, tuple[str, ...]]:
    """With their dimensions: the model's ``auxiliary``, and the ``_raw`` variables of its priors."""
    known = model.variables | model.auxiliary
    return model.auxiliary | {f"{name}_raw": known[name] for name in _declared_through_raw(model)}


def draw_unstored(model: Latent, draws: Draws, rng: Generator) -> Draws:
    """Each of `unstored_variables`, for each of the pooled posterior draws."""
    dimensions = unstored_variables(model)
    if not dimensions:
        return {}

    def draw_block(block: slice, stream: Generator) -> Draws:
        stored = {name: np.asarray(draws[name][block]) for name in model.variables}
        drawn = model.draw_auxiliary(stored, stream)
        known = stored | drawn
        raw = {f"{name}_raw": model.priors[name].raw(known[name]) for name in _declared_through_raw(model)}
        return {name: drawn[name] for name in model.auxiliary} | raw

    draw_size = sum(math.prod(len(model.coords[dim]) for dim in dims) for dims in dimensions.values())
    block_size = int(np.clip(_BLOCK_NUMBERS // max(draw_size, 1), 1, _MOST_BLOCK_DRAWS))
    return draw_in_blocks(draw_block, len(next(iter(draws.values()))), block_size, rng, OneByOne())


def _declared_through_raw(model: Latent) -> list[str]:
    known = model.variables | model.auxiliary
    return [name for name, prior in model.priors.items() if name in known and prior.has_raw]
