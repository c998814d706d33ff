"""How to compile the steps that a model hands to a recursion, and that run once for each time."""

from shiftzoo.models.engines.numerics.arrays import Function, jitable


def inline_step(function: Function) -> Function:
    """Is inlined into the kernel that calls it, and cached with that. Only compiled code can call it.

    It counts no references. numba would count each array of a tuple atomically at every call, which costs more than a
    step of a small filter does. So neither it nor what it calls may make an array, as numba's ``array.max()`` does: use
    `sampling.largest`.
    """
    return jitable(_nrt=False, forceinline=True, fastmath=False, error_model="numpy")(function)
