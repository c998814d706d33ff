"""Rare shocks to the states, and their collapsed Gibbs sampler.

A jump is extra variance along some directions of the state at one time, so the states and the jumps' sizes integrate
out. `moves` draws where the jumps are and what shapes they have, and `sizes` then draws how large they are.
"""
