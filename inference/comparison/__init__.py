"""Comparisons of backends on one model, and of models on one series."""
