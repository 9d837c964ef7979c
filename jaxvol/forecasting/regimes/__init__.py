"""Regime probabilities, forecasts and simulation of regime-switching models."""
