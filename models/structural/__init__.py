"""Models that are a sum of components, on the state-space engine. The named trend models are presets of them."""
