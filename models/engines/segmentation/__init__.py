"""Sums over all the ways to cut a series into segments."""
