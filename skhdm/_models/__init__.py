"""A file or a folder for each model, and the steps that all share."""
