"""Conditional covariance matrices, with univariate fits as their margins."""
