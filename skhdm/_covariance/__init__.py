"""From scores to covariances and loadings, with leverage."""
