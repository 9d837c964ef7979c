"""Quantile autoregression."""
