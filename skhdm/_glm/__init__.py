"""Generalised linear models: likelihoods and the Newton solver."""
