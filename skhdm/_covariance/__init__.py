"""From scores to covariances and loadings: dependence and leverage."""
