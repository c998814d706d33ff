"""What every model is built from: input checks, priors, capabilities and findings."""
