"""Harvest plans found by gradients through the projection."""
