"""What the hot loops are built from: compiling, vector arithmetic and random draws."""

from shiftzoo.models.engines.numerics.arrays import (
    Array,
    Draws,
    Generator,
    in_blocks,
    inlined,
    inner_kernel,
    inner_loop,
    jitable,
    kernel,
    lane_kernel,
    separate_kernel,
    spliced,
    vector_kernel,
    vector_loop,
)
from shiftzoo.models.engines.numerics.references import by_reference
