"""Forecasts: one rollout, batched over draws, stands and scenarios."""
