"""Benchmarks of speed and of validity; ``python -m benchmarks`` lists them."""
