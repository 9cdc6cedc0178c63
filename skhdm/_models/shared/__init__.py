"""The steps that several models share."""
