"""One file for each model's score."""
