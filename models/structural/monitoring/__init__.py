"""Watching a stream for a shift, with the model in which changes are looked for."""
