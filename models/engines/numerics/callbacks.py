"""How to compile the steps that a model hands to a recursion, and that run once for each time."""

from numba.extending import register_jitable

from shiftzoo.models.engines.numerics.arrays import Function


def callback(function: Function) -> Function:
    """Melts into the kernel that calls it, and is cached with that. Neither it nor what it calls may make an array.

    It counts no references. numba would count each array of a tuple atomically at every call, which costs more than a
    step of a small filter does.
    """
    return register_jitable(_nrt=False, forceinline=True, fastmath=False, error_model="numpy")(function)
