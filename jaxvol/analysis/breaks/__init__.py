"""Breaks in variance, on arrays of series x time with NaN for missing values."""
