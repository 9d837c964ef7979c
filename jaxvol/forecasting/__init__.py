"""Simulation, forecasts, VaR and ES, and long-run properties of a model at known parameters."""
