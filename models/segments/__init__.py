"""Models of many changepoints, and the search and ranking of the paper on mean shifts."""
