"""The rigorous lasso: solver, penalty and iteration."""
