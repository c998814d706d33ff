"""The backward half of the forward-backward algorithm.

Its message at a time is the likelihood of all the later observations given each state, up to a factor. The filtered
distribution times that message is proportional to the smoothed one.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from shiftzoo.models.engines.hidden_markov.forward_filtering import condition_on
from shiftzoo.models.engines.numerics import Array, spliced

Model = TypeVar("Model")


@spliced
def backward_smooth(
    size: int,
    observed: Array,
    emission: Callable[[Array, int, Model], float],
    predict_backward: Callable[[Array, Array, float, int, Model], None],
    collect: Callable[[Array, Array, float, int, Model], None],
    model: Model,
) -> None:
    """Hands each time's message to ``collect``, last first. None is stored, as most callers want only sums over time.

    There are ``size`` states. ``observed`` and ``emission`` are as in `forward_filter`.
    ``predict_backward(out, values, factor, t, model)`` writes the expectation of ``values`` at ``t + 1`` given each
    state at ``t``, in any scale. Multiplying by ``factor`` keeps it from underflowing.
    ``collect(message, conditioned, log_scale, t, model)`` also gets the message times observation ``t``'s density, and
    what `emission` returned for it.
    """
    message = np.ones(size)
    density = np.empty(size)
    conditioned = np.empty(size)
    for t in range(len(observed) - 1, -1, -1):
        if observed[t]:
            log_scale = emission(density, t, model)
        else:
            log_scale = 0.0
            density.fill(1.0)
        norm = condition_on(conditioned, message, density)
        collect(message, conditioned, log_scale, t, model)
        if t > 0:
            predict_backward(message, conditioned, 1 / norm, t - 1, model)
