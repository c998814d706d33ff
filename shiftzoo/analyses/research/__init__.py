"""Is a sampler right, and does a paper's experiment hold?"""
