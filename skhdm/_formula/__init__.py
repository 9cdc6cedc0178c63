"""Formulas: their text, their terms and their coding."""
