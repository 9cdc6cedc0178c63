"""Doubly robust effects of treatments."""
