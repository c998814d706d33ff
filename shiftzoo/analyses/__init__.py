"""Whole jobs, each one call, in a folder for each question."""
