"""Sums of scores: loadings, the sandwich and leverage."""
