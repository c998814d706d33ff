"""Volatility: stochastic, t-process and GARCH."""
