"""Residual diagnostics: what a model has left in its standardised residuals."""
