"""From data and a model to estimates, their covariances and a status for each series."""
