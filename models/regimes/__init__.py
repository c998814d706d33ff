"""Regimes that come back: Markov-switching means, variances, autoregressions and regressions."""
