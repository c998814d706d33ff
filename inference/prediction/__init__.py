"""Scores of one-step-ahead predictions, and the comparison of models by them."""
