"""Bayesian fits and their validation."""
