"""Recursions for a hidden Markov chain with finitely many states: a few regimes, or a grid for a continuous state.

A caller describes its chain by a few `inline_step` functions, and by one value, ``model``, that is handed back to
them. So the transition may be dense, banded, or different at every time. Transition ``t`` leads to time ``t + 1``.

Call the recursions from a kernel. They are compiled within it, since one that passes a function on cannot be cached.
Every array is contiguous.
"""
