"""How a model is fitted and judged: backends and diagnostics."""
