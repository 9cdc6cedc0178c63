"""Checks of whether a fit's errors and reference can be trusted."""
