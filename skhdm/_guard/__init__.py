"""The guard: forward selection, its check, and each model's use of them."""
