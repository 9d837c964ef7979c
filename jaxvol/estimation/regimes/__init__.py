"""Estimating models with regimes."""
