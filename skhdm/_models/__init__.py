"""The score of each model, as functions of a sample."""
