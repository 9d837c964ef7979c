"""Tests and curves that show what a model has left in its standardised residuals."""
