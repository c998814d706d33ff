"""Trend shift and its rivals: a hidden level with regressors, on one Kalman core."""
