"""Differentiable forest models in JAX."""
