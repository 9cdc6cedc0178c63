"""Tests of whole features: from a raw table to a p-value for each."""
