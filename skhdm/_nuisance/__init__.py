"""Learning what is not tested: selection, learners, folds and repeats."""
