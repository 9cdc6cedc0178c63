"""The bootstrap and permutation: their units, draws and p-values."""
