"""The linear Gaussian state-space engine.

    y[t] = baseline[t] + X[t] coefficients + Z[t] x[t] + N(0, H[t])
    x[t+1] = T[t] x[t] + R[t] shocks[t],   shocks[t] standard normal, so that Q = R R'

Blocks make T and R from the parameters (`blocks`). The fixed coefficients stay out of the state: their regressors go
through the same filter as the series, and least squares then integrates them out. Several series are taken one
observation at a time, with steps of zero between those of one date. Time and memory are linear in the length.

The recursions run on eight parameter vectors at once, one in each lane of a vector register. Their ``values`` (y) and
``variances`` (H) have a row for each parameter vector and a column for each time; one row or column stands for all.
"""
