"""Generalised linear models: families and the Newton solver."""
