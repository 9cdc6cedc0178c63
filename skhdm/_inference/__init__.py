"""Covariances, and everything that follows from an Inference record."""
