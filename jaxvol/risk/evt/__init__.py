"""Extreme-value theory: generalised Pareto tails, by peaks over a threshold."""
