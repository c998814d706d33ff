"""The parts that a structural model adds up. Each file holds one part's priors, matrices and lines of PyMC."""
