"""Algorithms on plain arrays, one of each. They know nothing of labels, priors or models."""
