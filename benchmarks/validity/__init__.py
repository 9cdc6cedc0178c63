"""Error rates and coverage, in simulations and on real tables."""
