"""The risk of a portfolio, from a conditional covariance."""
