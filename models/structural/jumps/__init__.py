"""Rare shocks inside a structural model: their shapes, their sampler, and the changes that its draws show."""
