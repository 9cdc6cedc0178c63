"""From a model's scores to its effects: failures, regressions and joining."""
