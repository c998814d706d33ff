"""Algorithms on plain arrays, which know nothing of labels, priors or models."""

from shiftzoo.models.core.numerics.arrays import (
    Array,
    Draws,
    Generator,
    in_blocks,
    inlined,
    kernel,
    spliced,
    vector_kernel,
)
